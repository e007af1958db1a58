/* SPDX-License-Identifier: GPL-2.0-only */
/* Small things for the test programs. None returns an error: they exit. */
#ifndef TESTS_UTIL_H
#define TESTS_UTIL_H

#include <errno.h>
#include <linux/types.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <stdnoreturn.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>

#define SECTOR_SIZE	512UL
#define COUNT(array)	(sizeof(array) / sizeof(*(array)))

noreturn void die(const char *format, ...);
/* Dies unless @error, a negative errno, is zero. */
void must(int error, const char *doing);
/* Zeroed, and aligned for direct I/O. */
void *allocate(size_t bytes);
void *duplicate(const void *data, size_t bytes);
__u64 parse_number(const char *text);

/* Below @limit, and the same for the same @state. */
__u64 random_below(__u64 *state, __u64 limit);

static inline bool one_in(__u64 *state, unsigned int odds)
{
	return !random_below(state, odds);
}

/* For direct I/O. */
int open_disk(const char *path, bool writable);
__u64 disk_sectors(int fd);
/* The logical block, in sectors. */
unsigned int disk_block(int fd);

#endif

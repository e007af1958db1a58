/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Test data in which each sector tells where it belongs and which write put it
 * there, so that one number, its stamp, stands for its whole content.
 */
#ifndef TESTS_STAMP_H
#define TESTS_STAMP_H

#include "util.h"

#define STAMP_ZERO	0U	/* all zeroes */
#define STAMP_GARBAGE	(~0U)	/* torn, misplaced, or of another seed */

extern __u64 stamp_seed;

void stamp_fill(void *data, __u64 sector, __u64 count, __u32 stamp);

/* These return 0 or a negative errno. @flags are those of pwritev2(). */
int stamp_write(int fd, __u64 sector, __u64 count, __u32 stamp, int flags);
int stamp_read(int fd, __u64 sector, __u64 count, __u32 *stamps);

#endif

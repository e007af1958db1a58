/* SPDX-License-Identifier: GPL-2.0-only */
/* A pool's disk behind the module's back. Its size is a multiple of 1 MiB. */
#ifndef TESTS_RAW_H
#define TESTS_RAW_H

#include "util.h"

/* A line "NUMBER KIND" for each 4 KiB block that is not zero, in use or not. */
void print_blocks(int fd);
/* A line with the offset in bytes for each copy of a stamped sector. */
void print_places(int fd, __u32 stamp, __u64 sector);
/* A line for each pool, with its devices among @paths, which ends with NULL. */
void print_pools(char **paths);
void flip_bit(int fd, __u64 byte);
/* Into a file. This disk may have any size. */
void save_disk(int fd, const char *path);
void copy_disk(int from, int to);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Sparse updates of incompressible data: each round replaces 64 bytes in every
 * 4 KiB of a device, always the same ones unless @moving. Both return 0 or a
 * negative errno.
 */
#ifndef TESTS_SPARSE_H
#define TESTS_SPARSE_H

#include "util.h"

/* Writes the whole device as it is after @round; round 0 is the start. */
int sparse_write(int fd, unsigned int round, bool moving);
/* Dies if the device differs from that. */
int sparse_check(int fd, unsigned int round, bool moving);

#endif

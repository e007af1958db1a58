/* SPDX-License-Identifier: GPL-2.0-only */
/* A real pool of two devices, for code that cannot include the shim's backends. */
#ifndef THRESHER_FUZZ_LIVE_H
#define THRESHER_FUZZ_LIVE_H

#include "pool.h"

/* Only if it is @lossy may it come to have lost chunks. */
struct thr_pool *live_open(bool lossy);
void live_write(unsigned int sector);
/* The pool must pass a check first. */
void live_close(void);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* A real pool of two devices, for code that cannot include the shim's backends. */
#ifndef THRESHER_FUZZ_LIVE_H
#define THRESHER_FUZZ_LIVE_H

#include "pool.h"

struct thr_pool *live_open(void);
void live_write(unsigned int sector);
/* The pool must pass a check first. */
void live_close(bool may_lose);

#endif

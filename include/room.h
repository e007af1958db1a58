/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The pool's budget. Every call needs pool->lock, and none sleeps.
 */
#ifndef DM_THRESHER_ROOM_H
#define DM_THRESHER_ROOM_H

#include "space.h"

/* All in sectors. */
struct thr_totals {
	u64 size, used, free, ready;
};

/* Over the devices whose flags within @mask are @flags. */
struct thr_totals thr_space_totals(struct thr_pool *pool, unsigned int mask, unsigned int flags);
u64 thr_space_total(struct thr_pool *pool);
u64 thr_space_used(struct thr_pool *pool);

/* The rest counts only the fast devices that are not leaving. */
u64 thr_space_fast(struct thr_pool *pool);
u64 thr_space_ready(struct thr_pool *pool);
/* What metadata and background work may need. */
u64 thr_space_reserve(struct thr_pool *pool);
/* What is left for new writes. */
u64 thr_space_spare(struct thr_pool *pool);
/* The same after a checkpoint, and without regard to batches in flight. */
u64 thr_space_left(struct thr_pool *pool);
/* Is that at most this share of their size? */
bool thr_space_is_below(struct thr_pool *pool, unsigned int percent);

#endif

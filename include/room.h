/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The pool's budget. Every call needs pool->lock, and none sleeps unless noted.
 */
#ifndef DM_THRESHER_ROOM_H
#define DM_THRESHER_ROOM_H

#include "space.h"

/* After so many steps, writes to the volume borrow space, and those to overlays may time out. */
#define THR_LONG_SEARCH 64

/* Who waits for space, apart from pool->space.wanted. */
struct thr_room {
	u64 first;		/* the chunks of the write that wants that */
	unsigned int chunks;
	unsigned int steps;	/* of work since */
	bool lending;		/* writes may dip into the reserve; also read without a lock */
	u64 wished;		/* sectors, for an overlay */
	u64 asked;		/* sectors, by a user */
};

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
/* How much would have to be freed for that to reach @sectors. */
u64 thr_space_shortfall(struct thr_pool *pool, u64 sectors);

/* Can a write have so many sectors now? */
bool thr_room_allows(struct thr_pool *pool, u64 sectors, bool overlay);
/* Note a write that cannot: to the volume, and to an overlay. */
void thr_room_want(struct thr_pool *pool, u64 sectors, u64 first, unsigned int chunks);
void thr_room_wish(struct thr_pool *pool, u64 sectors);
/*
 * For a pool that is being opened, which may use half of the reserve and the cleaner's
 * room: gives -ENOSPC unless that has @sectors. It may sleep, and needs commit_lock too.
 */
int thr_room_take_reserve(struct thr_pool *pool, u64 sectors);

#endif

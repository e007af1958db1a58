/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The CMT: does a write to a chunk owe a capture, and to which rank? Calls
 * need pool->lock and may sleep, unless noted.
 */
#ifndef DM_THRESHER_CMT_H
#define DM_THRESHER_CMT_H

#include "bitmap.h"
#include "rows.h"

/* The chunks captured since the newest snapshot of at least a rank. */
struct thr_cmt_map {
	u64 since;
	unsigned int rank;
	struct thr_bitmap captured;
};

/* Changed under both pool->lock and pool->map_lock. */
struct thr_cmt {
	struct thr_cmt_map maps[THR_MAX_RANK + 1];	/* highest rank and oldest first */
	unsigned int count;
	u64 clock;	/* the span that captures belong to */
	u64 forced;	/* what the clock is to follow in place of the pending work, or 0 */
	bool behind;	/* older work is pending, so no write may go to the master */
};

/* Catches up with a change to the snapshots or to the oldest pending work. */
int thr_cmt_update(struct thr_pool *pool);
/* Returns 1 or 0. */
int thr_cmt_owes(struct thr_pool *pool, u64 chunk);
/* The same. With 1, it sets the region, and the entry's span, floor and keeper. */
int thr_cmt_classify(struct thr_pool *pool, struct thr_entry *entry, unsigned int *region);
/* Notes a durable capture that is in the index. */
void thr_cmt_captured(struct thr_pool *pool, u64 chunk);
/* For a pool that is failing: no write may go to the master any more. */
void thr_cmt_stop_writes(struct thr_pool *pool);
/* For a pool that has given up its snapshots: no write owes anything any more. */
void thr_cmt_clear(struct thr_pool *pool);
/* Are these chunks known to owe nothing? Needs only pool->map_lock; never sleeps. */
bool thr_cmt_settled(struct thr_pool *pool, u64 first, u64 last);

unsigned long thr_cmt_pieces(struct thr_pool *pool);
/* Returns how many pieces it freed. */
unsigned long thr_cmt_shrink(struct thr_pool *pool, unsigned long pieces);

#endif

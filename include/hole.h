/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Holes: the chunks that the live volume has lost. Calls need pool->lock and may
 * sleep, unless noted.
 */
#ifndef DM_THRESHER_HOLE_H
#define DM_THRESHER_HOLE_H

#include "batch.h"

#define THR_HOLE_CELLS 32768U

/* Which equal parts of the volume have one. Changed under pool->map_lock too. */
struct thr_holes {
	DECLARE_BITMAP(cells, THR_HOLE_CELLS);
	unsigned int count;	/* of the bits that are set; also read without a lock */
};

/* Might there be one in this range? pool->map_lock is enough, and it never sleeps. */
bool thr_holes_near(struct thr_pool *pool, u64 first, u64 last);
/* Returns 1 or 0. */
int thr_is_hole(struct thr_pool *pool, u64 chunk);
/* Moves *@chunk to the first one from there, or gives -ENOENT. */
int thr_hole_next(struct thr_pool *pool, u64 *chunk);
/* Makes a batch of those from *@chunk on, all marked as lost, and moves *@chunk past them. */
int thr_holes_gather(struct thr_pool *pool, struct thr_batch *batch, u64 *chunk);
int thr_holes_load(struct thr_pool *pool);
/* Forgets all, along with the tree. */
void thr_holes_reset(struct thr_pool *pool);

/* These two need pool->commit_lock too. */

/* Follows THR_OP_HOLE. */
int thr_hole_set(struct thr_pool *pool, u64 chunk, bool is_hole);
/* The lost items of a cleaned batch become holes, and the others cease to be. Not yet durable. */
int thr_holes_record(struct thr_pool *pool, const struct thr_batch *batch);

/* Calls @emit for each extent of them from @sector on, until it returns false. Takes the lock. */
int thr_holes_list(struct thr_pool *pool, u64 sector,
		   bool (*emit)(void *context, u64 sector, u64 sectors), void *context);

#endif

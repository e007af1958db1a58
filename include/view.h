/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What the volume or a snapshot holds. These take the pool's locks and may
 * sleep.
 */
#ifndef DM_THRESHER_VIEW_H
#define DM_THRESHER_VIEW_H

#include "batch.h"

/* Where a view has a chunk. A hole has no location, and THR_CSUM_LOST. Needs pool->lock. */
int thr_view_resolve(struct thr_pool *pool, struct thr_view view, u64 chunk,
		     struct thr_source *source);
/* Would a read fail for a seal or a hole, given the master's checksum? 1 or 0. The same lock. */
int thr_view_breaks_seal(struct thr_pool *pool, struct thr_view view, u64 chunk, u64 master_csum);
/*
 * Reads the wanted sectors of each item as batch->view sees them. Sets the
 * error of those that fail, and returns -EIO if any did. For
 * THR_AS_LISTED, -ENOENT says that the slot has died meanwhile.
 */
int thr_view_fetch(struct thr_pool *pool, struct thr_batch *batch);
/* Reads a range whose chunks fit in @batch, and points *@data at its start. */
int thr_view_read(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view,
		  u64 sector, unsigned int sectors, void **data);

/* Walks the chunks written between two snapshots. */
#define THR_CHANGES_STEP 4096U

struct thr_changes {
	u64 since, until;
	bool pending;		/* count redirects and restores too */
	u64 first;		/* the chunk of bit 0 */
	u64 next;		/* the caller's start; then U64_MAX, or where to go on */
	DECLARE_BITMAP(changed, THR_CHANGES_STEP);
};

/* Fills in the step from changes->next. Needs pool->lock. */
int thr_changes_step(struct thr_pool *pool, struct thr_changes *changes);
/*
 * Calls @emit for each extent that changed between two snapshots, from @sector
 * on, until it returns false. It gives up with -EINTR if thr_pool_interrupted()
 * says so.
 */
int thr_changes(struct thr_pool *pool, const char *one, const char *other, u64 sector,
		bool (*emit)(void *context, u64 sector, u64 sectors), void *context);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Writes that cannot go straight to the master. A batch of them takes these
 * steps, and several batches may be on their way at once:
 *
 *   thr_write_begin(), thr_write_plan() for each write, thr_write_claim(),
 *   thr_write_read(), the caller copies new data into THR_DIVERT items,
 *   thr_write_commit(), the caller sends the rest of each write to the master,
 *   thr_write_end().
 *
 * All may sleep, unless noted. pool->lock is held from begin to claim.
 */
#ifndef DM_THRESHER_COW_H
#define DM_THRESHER_COW_H

#include "batch.h"

/* May a write go straight to the master? If so, it has to. Needs only pool->map_lock. */
bool thr_write_is_direct(struct thr_pool *pool, u64 sector, unsigned int sectors);

void thr_write_begin(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view);
/*
 * Adds the items that a write needs; chunks without one go to the master. It
 * must span no more chunks than a batch holds. Nothing is added on an error:
 *
 *   -E2BIG   this batch is full
 *   -EBUSY   another batch has one of its chunks
 *   -EAGAIN  it has to wait for the cleaner
 *   -ENOSPC  it has to wait for space
 */
int thr_write_plan(struct thr_pool *pool, struct thr_batch *batch, u64 sector,
		   unsigned int sectors);
void thr_write_claim(struct thr_pool *pool, struct thr_batch *batch);
/* Reads old content. A write must fail if one of its items has an error. */
void thr_write_read(struct thr_pool *pool, struct thr_batch *batch);
/* After that: the captures that fail for a bad sector become those of lost chunks. */
void thr_write_give_up(struct thr_pool *pool, struct thr_batch *batch);
/*
 * Stores the items without an error. Captures are durable on return, and with
 * @sync so is all that was diverted up to now.
 */
int thr_write_commit(struct thr_pool *pool, struct thr_batch *batch, bool sync);
/* Also for a batch that was claimed and then given up. */
void thr_write_end(struct thr_pool *pool, struct thr_batch *batch);

/*
 * The snapshots that share the batch's chunks with the master lose them, durably.
 * Needs pool->commit_lock and pool->lock, and drops them meanwhile.
 */
int thr_write_losses(struct thr_pool *pool, struct thr_batch *batch);

/* May a discard reach this chunk? Returns 1 or 0. Needs pool->lock. */
int thr_write_may_discard(struct thr_pool *pool, u64 chunk);

#endif

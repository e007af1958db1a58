// SPDX-License-Identifier: GPL-2.0-only
/*
 * Takes turns among the background jobs. One that meets damage stands aside
 * until the others are done, and is then reported.
 */

#include "pool.h"

/* So many times, closing the open segments gives the other jobs a new turn. */
#define MAX_CLOSINGS 2

static int reclaim(struct thr_pool *pool)
{
	return thr_reclaim_step(pool) ?: thr_witness_step(pool) ?: thr_reseal_release(pool) ?:
	       thr_garbage_step(pool);
}

static int repack(struct thr_pool *pool)
{
	/* In this order, no slot is copied twice. */
	return thr_review_step(pool) ?: thr_pack_step(pool) ?:
	       thr_repack_step(pool, THR_SPARSE_VERY);
}

static int tighten(struct thr_pool *pool)
{
	int r = thr_regions_close(pool, true);

	/* Were it always progress, this would not end while writes go on. */
	if (r > 0 && pool->work.closings++ < MAX_CLOSINGS)
		return 1;
	r = min(r, 0) ?: thr_repack_step(pool, THR_SPARSE_VERY) ?:
	    thr_repack_step(pool, THR_SPARSE_SLIGHTLY);
	if (r || !pool->dirty)
		return r;
	return thr_pool_checkpoint(pool);
}

static void forget_setbacks(struct thr_work *work)
{
	memset(work->repack_from, 0, sizeof(work->repack_from));
	work->packing_stalled = false;
	work->closings = 0;
}

/* Returns whether the job got anywhere. No @step is the cleaner, which locks for itself. */
static bool run(struct thr_pool *pool, unsigned int jobs, enum thr_job job,
		int (*step)(struct thr_pool *pool))
{
	int r;

	if (!(jobs & job & ~pool->work.broken))
		return false;
	if (step) {
		thr_pool_lock_all(pool);
		r = thr_pool_tend(pool) ?: step(pool);
		thr_pool_unlock_all(pool);
	} else {
		r = thr_clean_step(pool, &pool->work.batch);
	}
	if (r < 0)
		pool->work.broken |= job;
	cond_resched();
	return r > 0;
}

int thr_work_step(struct thr_pool *pool, unsigned int jobs)
{
	struct thr_work *work = &pool->work;
	bool cleaned, reclaimed, busy;
	int r = 1;

	mutex_lock(&pool->work_lock);
	cleaned = run(pool, jobs, THR_JOB_CLEAN, NULL);
	reclaimed = run(pool, jobs, THR_JOB_RECLAIM, reclaim);
	busy = run(pool, jobs, THR_JOB_INDEX, thr_index_step);
	/* Nothing is copied that may be about to die. */
	work->packing_stalled &= !reclaimed;
	busy |= reclaimed || run(pool, jobs, THR_JOB_EVACUATE, thr_evacuate_step) ||
		run(pool, jobs, THR_JOB_REPACK, repack) ||
		run(pool, jobs, THR_JOB_TIER, thr_tier_step);
	/* A busy pool is never out of other work, so these two do not wait for that. */
	busy |= !reclaimed && run(pool, jobs, THR_JOB_SCRUB, thr_scrub_step);
	busy |= !reclaimed && run(pool, jobs, THR_JOB_SEAL, thr_reseal_step);
	if (!busy && !cleaned && !run(pool, jobs, THR_JOB_TIGHTEN, tighten)) {
		r = work->broken & jobs ? -EIO : 0;
		work->broken &= ~jobs;
		if (jobs & THR_JOB_TIGHTEN)
			forget_setbacks(work);
	}
	mutex_unlock(&pool->work_lock);
	return thr_pool_failed(pool) ? -EIO : r;
}

/* Returns 1 if the write can have its space now. */
static int take_stock(struct thr_pool *pool)
{
	int r = 0;

	thr_pool_lock_all(pool);
	if (pool->space.wanted <= thr_space_left(pool)) {
		if (pool->space.wanted > thr_space_spare(pool) && pool->space.freed_blocks)
			r = thr_pool_checkpoint(pool);
		pool->space.wanted = 0;
		r = r ?: 1;
	}
	thr_pool_unlock_all(pool);
	return r;
}

int thr_work_make_room(struct thr_pool *pool)
{
	const unsigned int jobs = THR_JOB_ALL & ~(THR_JOB_EVACUATE | THR_JOB_SCRUB | THR_JOB_SEAL);
	int r = take_stock(pool) ?: thr_work_step(pool, jobs) ?: take_stock(pool);

	if (!r && READ_ONCE(pool->settings[THR_SET_ON_FULL]) == THR_FULL_EVICT)
		r = thr_snapshot_evict(pool);

	/* The writes that still wait will ask again. */
	mutex_lock(&pool->lock);
	if (r <= 0)
		pool->space.wanted = 0;
	mutex_unlock(&pool->lock);
	return r;
}

void thr_work_retry(struct thr_pool *pool)
{
	unsigned int i;

	mutex_lock(&pool->work_lock);
	forget_setbacks(&pool->work);
	pool->work.seal_from = 0;
	mutex_lock(&pool->lock);
	for (i = 0; i < pool->space.end; i++)
		pool->space.devices[i].silent_at = 0;
	mutex_unlock(&pool->lock);
	mutex_unlock(&pool->work_lock);
}

int thr_work_rest(struct thr_pool *pool)
{
	int r;

	mutex_lock(&pool->work_lock);
	forget_setbacks(&pool->work);
	thr_pool_lock_all(pool);
	r = thr_pool_failed(pool) ? -EIO : thr_regions_close(pool, false);
	if (r > 0 || (!r && pool->space.freed_blocks >= THR_ZONE_BLOCKS))
		r = thr_pool_checkpoint(pool);
	r = r ?: thr_journal_seal(pool);
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);
	return r;
}

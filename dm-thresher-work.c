// SPDX-License-Identifier: GPL-2.0-only
/*
 * Takes turns among the background jobs. One that meets damage stands aside
 * until the others are done, and is then reported.
 */

#include "pool.h"

/* So many times, closing the open segments gives the other jobs a new turn. */
#define MAX_CLOSINGS 2

typedef int (*step_t)(struct thr_pool *pool);

static int compact(struct thr_pool *pool)
{
	return thr_repack_step(pool, THR_SPARSE_VERY);
}

/* The jobs that have several parts. Repacking in this order copies no slot twice. */
static const struct part {
	enum thr_job job;
	step_t step;
} parts[] = {
	{ THR_JOB_RECLAIM, thr_reclaim_step },
	{ THR_JOB_RECLAIM, thr_witness_step },
	{ THR_JOB_RECLAIM, thr_reseal_release },
	{ THR_JOB_RECLAIM, thr_garbage_step },
	{ THR_JOB_REPACK, thr_review_step },
	{ THR_JOB_REPACK, thr_pack_step },
	{ THR_JOB_REPACK, compact },
};

/* A step of the first part that gets anywhere. The job fails only once none does. */
static int run_parts(struct thr_pool *pool, enum thr_job job)
{
	unsigned int *broken = &pool->work.broken_parts, own = 0, i;

	for (i = 0; i < ARRAY_SIZE(parts); i++) {
		int r;

		if (parts[i].job != job)
			continue;
		own |= BIT(i);
		r = *broken & BIT(i) ? 0 : parts[i].step(pool);
		if (r > 0)
			return r;
		if (r)
			*broken |= BIT(i);
	}
	own &= *broken;
	*broken &= ~own;
	return own ? -EIO : 0;
}

static int reclaim(struct thr_pool *pool)
{
	return run_parts(pool, THR_JOB_RECLAIM);
}

static int repack(struct thr_pool *pool)
{
	return run_parts(pool, THR_JOB_REPACK);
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
static bool run(struct thr_pool *pool, unsigned int jobs, enum thr_job job, step_t step)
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
	/* A job that is alone has nobody to stand aside for. */
	if (is_power_of_2(jobs))
		work->broken &= ~jobs;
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

/* Returns 1 if so many sectors can be had now. Needs commit_lock and lock. */
static int take_stock(struct thr_pool *pool, u64 sectors)
{
	if (sectors > thr_space_left(pool))
		return 0;
	if (sectors > thr_space_spare(pool) && pool->space.freed_blocks)
		return thr_pool_checkpoint(pool) ?: 1;
	return 1;
}

/* Returns 1, or 0 if nothing more can be done. Needs the same, and drops them meanwhile. */
static int free_some(struct thr_pool *pool, struct thr_eviction *eviction, u64 sectors,
		     bool may_evict)
{
	const unsigned int jobs = THR_JOB_ALL & ~(THR_JOB_EVACUATE | THR_JOB_SCRUB | THR_JOB_SEAL);
	u64 deletions = pool->work.deletions;
	int r;

	if (eviction->stage == THR_EVICT_IDLE || eviction->deletions != deletions) {
		thr_pool_unlock_all(pool);
		r = thr_work_step(pool, jobs);
		thr_pool_lock_all(pool);
		if (r > 0 || sectors <= thr_space_left(pool))
			return 1;
		/* A job that is stuck is no reason not to evict. */
		eviction->deletions = deletions;
	}
	if (!may_evict || pool->settings[THR_SET_ON_FULL] != THR_FULL_EVICT)
		return 0;
	return thr_pool_tend(pool) ?: thr_evict_step(pool, eviction, sectors);
}

/* The writes that still wait will ask again. */
static void end_search(struct thr_pool *pool)
{
	if (!pool->space.wanted)
		pool->room.wished = 0;
	pool->space.wanted = 0;
	pool->room.steps = 0;
	WRITE_ONCE(pool->room.lending, false);
	pool->work.eviction.is_enough = false;
	pool->work.eviction.is_second = false;
	if (pool->work.eviction.stage != THR_EVICT_IDLE)
		pool->work.eviction = (struct thr_eviction){};
}

int thr_work_make_room(struct thr_pool *pool)
{
	u64 wanted, sectors;
	int r;

	thr_pool_lock_all(pool);
	wanted = pool->space.wanted;
	sectors = wanted ?: pool->room.wished;
	r = thr_pool_failed(pool) ? -EIO : take_stock(pool, sectors);
	if (r) {
		end_search(pool);
	} else {
		r = free_some(pool, &pool->work.eviction, sectors, wanted);
		/* A write to the volume may have come behind one to an overlay. */
		if (!r && wanted != pool->space.wanted)
			r = 1;
		if (r <= 0)
			end_search(pool);
		else if (++pool->room.steps >= THR_LONG_SEARCH && wanted)
			WRITE_ONCE(pool->room.lending, true);
	}
	thr_pool_unlock_all(pool);
	return thr_pool_failed(pool) ? -EIO : r;
}

int thr_work_free(struct thr_pool *pool, u64 sectors)
{
	struct thr_eviction eviction = {};
	bool done = false;
	int r = 1;

	while (r > 0 && !done) {
		if (thr_pool_interrupted(pool)) {
			r = -EINTR;
			break;
		}
		thr_pool_lock_all(pool);
		pool->room.asked = sectors;
		r = thr_pool_failed(pool) ? -EIO : take_stock(pool, sectors);
		done = r;
		if (!r && sectors <= thr_space_fast(pool))
			r = free_some(pool, &eviction, sectors, true);
		pool->room.asked = 0;
		thr_pool_unlock_all(pool);
		cond_resched();
	}
	if (!r)
		return thr_refuse(pool, -ENOSPC, "the pool cannot free %llu sectors", sectors);
	return min(r, 0);
}

void thr_work_retry(struct thr_pool *pool)
{
	unsigned int i;

	mutex_lock(&pool->work_lock);
	forget_setbacks(&pool->work);
	pool->work.broken = 0;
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

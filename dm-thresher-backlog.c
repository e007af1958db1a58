// SPDX-License-Identifier: GPL-2.0-only
/*
 * How far the master may fall behind.
 *
 * At row_limit a write waits for the cleaner, whose next batch makes room. That is
 * not so behind a restore, far above the limit, or in a drain. There a write goes
 * ahead and leaves a debt, and the next one waits only until that much is cleaned.
 */

#include "pool.h"

#define DEFAULT_LIMIT	(1ULL << (30 - THR_SECTOR_SHIFT))

/* Behind a restore, the log may pass its limit by this many times that, or these chunks. */
#define STRETCH		4
#define LEAST_STRETCH	65536

/* Chunks cleaned for each that is borrowed, so that the backlog shrinks. */
#define LEAST_RATE	2

u64 thr_row_limit(struct thr_pool *pool)
{
	return pool->settings[THR_SET_ROW_LIMIT] ?:
	       min_t(u64, DEFAULT_LIMIT, thr_space_fast(pool) / 4);
}

static u64 log_length(struct thr_pool *pool)
{
	return pool->row.count + pool->row.promised + pool->row.dead;
}

bool thr_backlog_has_room(struct thr_pool *pool, unsigned int redirects)
{
	/* However low the limit, one write gets through. */
	return !log_length(pool) ||
	       thr_chunks_to_sectors(pool, log_length(pool) + redirects) <= thr_row_limit(pool);
}

/* The rate at which the stretch lasts until the restores end. 0 if it is used up. */
static u64 restore_rate(struct thr_pool *pool, u64 limit, unsigned int redirects)
{
	u64 most = limit + max_t(u64, STRETCH * limit, LEAST_STRETCH);
	/* A redirect takes two slots, and these must not be what fills the pool. */
	u64 room = min(most - min(most, log_length(pool)),
		       thr_chunk_of(pool, thr_space_spare(pool)) / 4);

	if (room < redirects)
		return 0;
	return max_t(u64, div64_u64(thr_row_backlog(pool), room) + 1, LEAST_RATE);
}

bool thr_backlog_borrow(struct thr_pool *pool, unsigned int redirects)
{
	u64 limit = thr_chunk_of(pool, thr_row_limit(pool)), batch = pool->work.batch.capacity;
	struct thr_row *row = &pool->row;
	u64 rate = 0;

	if (row->nr_restores)
		rate = restore_rate(pool, limit, redirects);
	else if (row->draining ? row->count > batch : log_length(pool) > limit + batch)
		rate = LEAST_RATE;

	/* A restore that is stuck, say on a cold device, pays nothing off. */
	if (rate && row->nr_restores && row->stuck)
		return true;
	if (!rate || row->debt >= 0)
		return false;
	row->debt += rate * redirects;
	return true;
}

void thr_backlog_cleaned(struct thr_pool *pool, unsigned int chunks)
{
	struct thr_row *row = &pool->row;

	/* Credit does not pile up. */
	row->debt = max_t(s64, row->debt, 0) - max(chunks, 1U);
	if (thr_master_is_complete(pool))
		row->debt = 0;
	row->blocks_writes = false;
}

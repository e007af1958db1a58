// SPDX-License-Identifier: GPL-2.0-only
/*
 * The pool's budget: how much of its free space is kept back, and who may have
 * the rest.
 */

#include "pool.h"

/* For the tree's copies between checkpoints, and for one repacked segment. */
#define BASE_RESERVE (2 * THR_ZONE_BLOCKS)

/* The reserve also has one sector in so many of the fast tier. */
#define RESERVE_SHARE 128

/* A quarter of that share is lent to writes while the search for space takes long. */
#define LOAN_SHARE (4 * RESERVE_SHARE)

struct thr_totals thr_space_totals(struct thr_pool *pool, unsigned int mask, unsigned int flags)
{
	u64 unit = pool->space.unit << THR_BLOCK_SHIFT;
	struct thr_totals sum = {};
	unsigned int i;

	for (i = 0; i < pool->space.end; i++) {
		struct thr_device *device = &pool->space.devices[i];

		if ((device->flags & mask) != flags)
			continue;
		sum.size += (device->blocks - device->first) << THR_BLOCK_SHIFT;
		sum.used += device->used_blocks << THR_BLOCK_SHIFT;
		sum.free += device->free_units * unit;
		sum.ready += device->ready_units * unit;
	}
	return sum;
}

static struct thr_totals fast_totals(struct thr_pool *pool)
{
	return thr_space_totals(pool, THR_DEVICE_COLD | THR_DEVICE_LEAVING, 0);
}

u64 thr_space_total(struct thr_pool *pool)
{
	return thr_space_totals(pool, 0, 0).size;
}

u64 thr_space_used(struct thr_pool *pool)
{
	return thr_space_totals(pool, 0, 0).used;
}

u64 thr_space_fast(struct thr_pool *pool)
{
	return fast_totals(pool).size;
}

u64 thr_space_ready(struct thr_pool *pool)
{
	return fast_totals(pool).ready;
}

u64 thr_space_reserve(struct thr_pool *pool)
{
	/* Merging may copy the whole index before it frees any of it. */
	return ((BASE_RESERVE + pool->space.unit) << THR_BLOCK_SHIFT) +
	       thr_space_fast(pool) / RESERVE_SHARE + thr_index_sectors(pool) +
	       thr_seals_reserve(pool);
}

static u64 kept_back(struct thr_pool *pool)
{
	return thr_space_reserve(pool) + thr_chunks_to_sectors(pool, thr_row_backlog(pool));
}

static u64 beyond_reserve(struct thr_pool *pool, u64 sectors, u64 promised)
{
	u64 kept = kept_back(pool) + promised;

	return sectors > kept ? sectors - kept : 0;
}

u64 thr_space_spare(struct thr_pool *pool)
{
	return beyond_reserve(pool, thr_space_ready(pool), pool->space.promised);
}

u64 thr_space_left(struct thr_pool *pool)
{
	return beyond_reserve(pool, fast_totals(pool).free, 0);
}

bool thr_space_is_below(struct thr_pool *pool, unsigned int percent)
{
	return thr_space_left(pool) * 100 <= thr_space_fast(pool) * percent;
}

u64 thr_space_shortfall(struct thr_pool *pool, u64 sectors)
{
	u64 needed = kept_back(pool) + sectors;

	return needed - min(needed, fast_totals(pool).free);
}

/* What overlays leave to the volume. */
static u64 headroom(struct thr_pool *pool)
{
	return div_u64(thr_space_fast(pool) * pool->settings[THR_SET_LOW_WATER], 100);
}

bool thr_room_allows(struct thr_pool *pool, u64 sectors, bool overlay)
{
	u64 loan = pool->room.lending ? thr_space_fast(pool) / LOAN_SHARE : 0;

	if (overlay)
		return sectors + headroom(pool) <= thr_space_spare(pool);
	return sectors <= beyond_reserve(pool, thr_space_ready(pool) + loan, pool->space.promised);
}

void thr_room_want(struct thr_pool *pool, u64 sectors, u64 first, unsigned int chunks)
{
	if (sectors <= pool->space.wanted)
		return;
	pool->space.wanted = sectors;
	pool->room.first = first;
	pool->room.chunks = chunks;
}

void thr_room_wish(struct thr_pool *pool, u64 sectors)
{
	pool->room.wished = max(pool->room.wished, sectors + headroom(pool));
}

int thr_room_take_reserve(struct thr_pool *pool, u64 sectors)
{
	u64 needed = thr_space_reserve(pool) / 2 + sectors;
	int r = thr_space_ready(pool) < needed ? thr_pool_checkpoint(pool) : 0;

	return r ?: thr_space_ready(pool) < needed ? -ENOSPC : 0;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The disks hold a checkpoint and a journal of what users did since. Nothing
 * that the checkpoint refers to is overwritten before the next one is durable.
 *
 * Its I/O needs only commit_lock, which keeps the metadata as it is. Lookups go
 * on meanwhile in the old generation, and nothing that was freed is ready before
 * the new one begins. So across any call that may take a checkpoint, the scratch
 * space and the caches under pool->lock do not last, and promises of space change.
 */

#include "pool.h"
#include "super.h"

/* Bounds the memory for changed zones, and the space that moved nodes take. */
#define MAX_CHANGED_ZONES	4096
#define MAX_FRESH_BLOCKS	4096
/* The rest of the spares must last for the next change and its checkpoint. */
#define MAX_SPARES_TAKEN	(THR_SPARE_ZONES / 16)

/* Brings the tree up to date, and finds the devices that have something to make durable. */
static int save_tables(struct thr_pool *pool, unsigned long *written)
{
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < THR_REGIONS; i++)
		r = thr_region_save(pool, i);
	r = r ?: thr_index_save(pool) ?: thr_space_save(pool);

	for (i = 0; i < THR_MAX_DEVICES; i++) {
		struct thr_device *device = &pool->space.devices[i];

		if (device->disk && !(device->flags & THR_DEVICE_COLD) &&
		    (device->has_metadata || test_bit(i, &pool->journal.unflushed)))
			__set_bit(i, written);
	}
	return r;
}

static int write_metadata(struct thr_pool *pool)
{
	unsigned long written = 0;
	int r = save_tables(pool, &written);
	unsigned int i;

	mutex_unlock(&pool->lock);
	for (i = 0; !r && i < THR_MAX_DEVICES; i++) {
		struct thr_device *device = &pool->space.devices[i];

		if (!test_bit(i, &written))
			continue;
		r = thr_buffer_commit(device->disk);
		device->has_dirty = false;
		device->has_metadata = false;
	}
	mutex_lock(&pool->lock);
	return r;
}

int thr_pool_checkpoint(struct thr_pool *pool)
{
	struct thr_journal *journal = &pool->journal;
	int r;

	lockdep_assert_held(&pool->commit_lock);
	lockdep_assert_held(&pool->lock);
	if (thr_pool_failed(pool))
		return -EIO;
	r = write_metadata(pool) ?: thr_super_commit(pool);
	if (r)
		return thr_pool_fail(pool, r, "taking a checkpoint");

	thr_space_committed(pool);
	journal->position = 0;
	journal->blocks = 0;
	journal->unflushed = 0;
	journal->unsealed = false;
	thr_journal_owes_nothing(journal);
	pool->dirty = false;
	pool->seals.unsaved = false;
	return 0;
}

int thr_pool_enable(struct thr_pool *pool, enum thr_feature feature)
{
	if (pool->features & BIT(feature))
		return 0;
	pool->features |= BIT(feature);
	return thr_pool_checkpoint(pool);
}

static bool zones_pile_up(const struct thr_space *space)
{
	return space->nr_zones >= MAX_CHANGED_ZONES || space->spares_taken >= MAX_SPARES_TAKEN;
}

int thr_pool_tend(struct thr_pool *pool)
{
	struct thr_space *space = &pool->space;
	u64 reserve;

	if (thr_pool_failed(pool) || thr_space_save_ahead(pool))
		return -EIO;
	if (!space->fresh_blocks && !space->freed_blocks && !zones_pile_up(space))
		return 0;

	/* Moved nodes and freed extents must not use up the reserve while they wait. */
	reserve = thr_space_reserve(pool);
	if (space->fresh_blocks >= min_t(u64, MAX_FRESH_BLOCKS, reserve >> (THR_BLOCK_SHIFT + 2)) ||
	    zones_pile_up(space) ||
	    (space->freed_blocks << THR_BLOCK_SHIFT > reserve / 8 &&
	     thr_space_ready(pool) < reserve - reserve / 8 + space->promised +
				     thr_chunks_to_sectors(pool, thr_row_backlog(pool))))
		return thr_pool_checkpoint(pool);
	return 0;
}

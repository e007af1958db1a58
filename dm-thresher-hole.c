// SPDX-License-Identifier: GPL-2.0-only
/*
 * An ordinary disk cannot hold an error. So when the cleaner cannot read what a
 * chunk should become, the master keeps its stale content, and the pool records a
 * hole. Whoever would read that chunk from the master gets an error, and a capture
 * of it is one of a lost chunk.
 *
 * A write to a hole is always redirected, and the cleaner closes the hole once the
 * master has the new content. Both changes are thus made under a redirect or a
 * restore, which hides them until they are durable.
 */

#include "pool.h"

static struct thr_key hole_key(u64 chunk)
{
	return thr_key(THR_KEY_HOLE, 0, chunk, 0);
}

/* By the table's size, which the pool's may have yet to grow to. */
static unsigned int cell_shift(struct thr_pool *pool)
{
	return fls64(thr_chunk_of(pool, pool->config.sectors) >> ilog2(THR_HOLE_CELLS));
}

bool thr_holes_near(struct thr_pool *pool, u64 first, u64 last)
{
	unsigned int end;

	if (!pool->holes.count)
		return false;
	end = min_t(u64, (last >> cell_shift(pool)) + 1, THR_HOLE_CELLS);
	return find_next_bit(pool->holes.cells, end, first >> cell_shift(pool)) < end;
}

int thr_is_hole(struct thr_pool *pool, u64 chunk)
{
	int r = thr_holes_near(pool, chunk, chunk) ? thr_tree_get(pool, hole_key(chunk), NULL, 0) :
						     -ENOENT;

	return r == -ENOENT ? 0 : r ?: 1;
}

int thr_hole_next(struct thr_pool *pool, u64 *chunk)
{
	struct thr_key key = hole_key(*chunk);
	int r = pool->counters[THR_HOLES] ? thr_tree_next(pool, &key, NULL, 0) : -ENOENT;

	if (r)
		return r;
	if (key.major >= thr_volume_chunks(pool) || key.minor)
		return thr_damage(pool, "the record of lost chunk %llu is malformed", key.major);
	*chunk = key.major;
	return 0;
}

int thr_holes_gather(struct thr_pool *pool, struct thr_batch *batch, u64 *chunk)
{
	int r = 0;

	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	while (batch->count < batch->capacity && !(r = thr_hole_next(pool, chunk)))
		thr_batch_insert(batch, (*chunk)++)->lost = true;
	return r == -ENOENT ? 0 : r;
}

static void set_cell(struct thr_pool *pool, unsigned int cell, bool value)
{
	struct thr_holes *holes = &pool->holes;

	spin_lock(&pool->map_lock);
	WRITE_ONCE(holes->count, holes->count + value - test_bit(cell, holes->cells));
	__assign_bit(cell, holes->cells, value);
	spin_unlock(&pool->map_lock);
}

int thr_holes_load(struct thr_pool *pool)
{
	unsigned int shift = cell_shift(pool);
	u64 chunk;
	int r;

	for (chunk = 0; !(r = thr_hole_next(pool, &chunk)); chunk = ((chunk >> shift) + 1) << shift)
		set_cell(pool, chunk >> shift, true);
	return r == -ENOENT ? 0 : r;
}

void thr_holes_reset(struct thr_pool *pool)
{
	pool->counters[THR_HOLES] = 0;
	spin_lock(&pool->map_lock);
	bitmap_zero(pool->holes.cells, THR_HOLE_CELLS);
	WRITE_ONCE(pool->holes.count, 0);
	spin_unlock(&pool->map_lock);
}

static int close_hole(struct thr_pool *pool, u64 chunk)
{
	unsigned int shift = cell_shift(pool);
	u64 other = chunk >> shift << shift;
	int r;

	pool->counters[THR_HOLES]--;
	r = thr_tree_delete(pool, hole_key(chunk)) ?: thr_hole_next(pool, &other);
	if (r && r != -ENOENT)
		return r;
	set_cell(pool, chunk >> shift, !r && other >> shift == chunk >> shift);
	return 0;
}

int thr_hole_set(struct thr_pool *pool, u64 chunk, bool is_hole)
{
	int r;

	if (chunk >= thr_volume_chunks(pool))
		return thr_damage(pool, "the journal loses chunk %llu, past the end", chunk);
	r = thr_is_hole(pool, chunk);
	if (r < 0 || r == is_hole)
		return min(r, 0);
	if (!is_hole)
		return close_hole(pool, chunk);
	pool->counters[THR_HOLES]++;
	set_cell(pool, chunk >> cell_shift(pool), true);
	return thr_tree_put(pool, hole_key(chunk), NULL, 0);
}

static int record(struct thr_pool *pool, const struct thr_item *item)
{
	struct thr_disk_op op = thr_op(THR_OP_HOLE, item->entry.chunk, item->lost);
	int r = thr_is_hole(pool, item->entry.chunk);

	if (r < 0 || r == item->lost)
		return min(r, 0);
	r = thr_pool_enable(pool, THR_FEATURE_LOSSES) ?: thr_journal_prepare(pool, 1);
	if (r)
		return r;
	if (item->lost)
		thr_damage(pool, "the volume has lost chunk %llu, at sector %llu",
			   item->entry.chunk, thr_chunks_to_sectors(pool, item->entry.chunk));
	thr_journal_add(pool, &op);
	return thr_pool_fail(pool, thr_op_apply(pool, &op), "recording a lost chunk");
}

int thr_holes_record(struct thr_pool *pool, const struct thr_batch *batch)
{
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < batch->count; i++)
		r = record(pool, &batch->items[i]);
	return r;
}

int thr_holes_list(struct thr_pool *pool, u64 sector,
		   bool (*emit)(void *context, u64 sector, u64 sectors), void *context)
{
	u64 chunk = thr_chunk_of(pool, sector), start = sector, end = 0;

	if (sector >= pool->sectors)
		return 0;
	for (;; chunk++) {
		int r;

		if (thr_pool_interrupted(pool))
			return -EINTR;
		mutex_lock(&pool->lock);
		r = thr_hole_next(pool, &chunk);
		mutex_unlock(&pool->lock);
		if (r && r != -ENOENT)
			return r;

		if (r || thr_chunks_to_sectors(pool, chunk) != end) {
			if ((start < end && !emit(context, start, end - start)) || r)
				return 0;
			start = max(thr_chunks_to_sectors(pool, chunk), sector);
		}
		end = thr_chunks_to_sectors(pool, chunk) + thr_chunk_length(pool, chunk);
		cond_resched();
	}
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Repack gives a part-dead segment a smaller extent. Dead slots at its ends are
 * simply cut off, which is all that expiry in rank order needs. Otherwise the
 * live ones are copied as they are; their checksums stay with their entries.
 *
 * The copy counts as garbage until it replaces the original, and the original
 * stays on disk until the next checkpoint, so a crash finds one or the other.
 */

#include "pool.h"

/* Cuts off the dead blocks at both ends. Returns 1, or 0 if there are none. */
static int trim(struct thr_pool *pool, const struct thr_segment *old)
{
	unsigned int per_block = max(THR_BLOCK_SECTORS >> pool->config.chunk_shift, 1U);
	unsigned int first, last, head, slot, i = 0;
	struct thr_segment segment = *old;
	struct thr_mask kept;

	bitmap_and(kept.bits, old->live.bits, old->stored.bits, THR_SLOTS);
	first = find_first_bit(kept.bits, THR_SLOTS);
	last = find_last_bit(kept.bits, THR_SLOTS);
	head = first < THR_SLOTS ? round_down(bitmap_weight(old->stored.bits, first), per_block) :
		0;

	for_each_set_bit(slot, old->stored.bits, THR_SLOTS)
		if (i++ < head || slot > last || first == THR_SLOTS)
			__clear_bit(slot, segment.stored.bits);
	head = thr_chunks_to_blocks(pool, head);
	segment.start += head;
	segment.blocks = thr_chunks_to_blocks(pool, thr_mask_weight(&segment.stored));
	if (segment.blocks == old->blocks)
		return 0;

	return thr_space_free(pool, old->start, head) ?:
	       thr_space_free(pool, segment.start + segment.blocks,
			      old->blocks - head - segment.blocks) ?:
	       thr_segment_replace(pool, old, &segment) ?: 1;
}

static int transfer(struct thr_pool *pool, const struct thr_segment *segment,
		    enum thr_direction direction)
{
	struct thr_batch *batch = &pool->work.batch;
	struct thr_item *item;

	for (item = batch->items; item < batch->items + batch->count; item++) {
		thr_segment_place(pool, segment, item->entry.chunk, &item->disk, &item->sector);
		thr_batch_queue_slot(pool, batch, item);
	}
	return thr_batch_transfer(batch, direction);
}

static int copy(struct thr_pool *pool, const struct thr_segment *from, const struct thr_segment *to)
{
	struct thr_batch *batch = &pool->work.batch;
	unsigned int slot;
	int r;

	thr_pool_unlock_all(pool);
	thr_batch_reset(batch, (struct thr_view){});
	for_each_set_bit(slot, to->stored.bits, THR_SLOTS)
		thr_batch_insert(batch, slot);
	for (slot = 0; slot < batch->count; slot++)
		batch->items[slot].data = batch->buffer + slot * thr_chunk_size(pool);
	r = transfer(pool, from, THR_READ) ?: transfer(pool, to, THR_WRITE);
	thr_pool_lock_all(pool);
	return r;
}

/* Returns 1, or 0 if the segment has to stay as it is for now. */
static int move(struct thr_pool *pool, struct thr_segment *old)
{
	struct thr_segment segment = *old;
	struct thr_key garbage;
	int r;

	bitmap_and(segment.stored.bits, old->live.bits, old->stored.bits, THR_SLOTS);
	segment.blocks = thr_chunks_to_blocks(pool, thr_mask_weight(&segment.stored));
	if (thr_space_ready(pool) < thr_space_reserve(pool) / 4 +
				    thr_chunks_to_sectors(pool, thr_row_backlog(pool)) +
				    pool->space.promised + (segment.blocks << THR_BLOCK_SHIFT))
		return 0;
	r = thr_space_alloc(pool, THR_USE_REPACK, segment.blocks, &segment.blocks, &segment.start);
	if (r)
		return r == -ENOSPC ? 0 : r;
	garbage = thr_key(THR_KEY_GARBAGE, THR_GARBAGE_EXTENT, segment.start, segment.blocks);
	r = thr_tree_put(pool, garbage, NULL, 0);
	if (r)
		return r;

	if (copy(pool, old, &segment))
		return thr_refuse(pool, 0, "cannot repack segment %#llx: I/O error", old->id);

	/* Writes may have superseded some of its slots meanwhile, or all. */
	r = thr_segment_get(pool, segment.id, old);
	if (r)
		return r == -ENOENT ? 1 : r;
	segment.live = old->live;
	__set_bit(thr_address_device(segment.start), &pool->journal.unflushed);
	pool->counters[THR_REPACKED] += thr_chunks_to_sectors(pool, pool->work.batch.count);
	return thr_tree_delete(pool, garbage) ?: thr_space_free(pool, old->start, old->blocks) ?:
	       thr_segment_replace(pool, old, &segment) ?: 1;
}

int thr_repack_step(struct thr_pool *pool, enum thr_sparse sparse)
{
	struct thr_key key = thr_key(THR_KEY_SPARSE, sparse, pool->work.repack_from[sparse], 0);
	struct thr_segment segment;
	int r;

	r = thr_tree_next(pool, &key, NULL, 0);
	if (r)
		return r == -ENOENT ? 0 : r;
	r = thr_segment_get(pool, key.major, &segment);
	if (r == -ENOENT || (!r && (thr_segment_sparseness(pool, &segment) != sparse ||
				    pool->regions[thr_segment_region(key.major)].open.id == key.major)))
		return thr_damage(pool, "segment %#llx is wrongly listed as sparse", key.major);

	r = r ?: trim(pool, &segment) ?: move(pool, &segment);
	if (!r)
		pool->work.repack_from[sparse] = key.major + 1;
	return r ?: 1;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Reading packed slots. Neighbours share a request, and the blocks of small
 * slots are cached, so that a snapshot whose chunks were written in any order
 * costs little more than the reads of their bases.
 *
 * A block enters the cache only if no checkpoint has passed since its address
 * was looked up, and leaves it when a packed segment is stored there.
 */

#include "pool.h"

static struct thr_cached_block *cached(struct thr_pool *pool, u64 address)
{
	return &pool->packed.blocks[address % THR_CACHED_BLOCKS];
}

void thr_unpack_forget(struct thr_pool *pool, u64 address, unsigned int blocks)
{
	for (; blocks; blocks--, address++)
		if (cached(pool, address)->address == address)
			cached(pool, address)->address = 0;
}

unsigned long thr_unpack_shrink(struct thr_pool *pool, unsigned long blocks)
{
	struct thr_packed *packed = &pool->packed;
	unsigned long freed = 0;

	while (freed < blocks && packed->count) {
		struct thr_cached_block *block = cached(pool, packed->hand++);

		if (!block->data)
			continue;
		kfree(block->data);
		*block = (struct thr_cached_block){};
		packed->count--;
		freed++;
	}
	return freed;
}

static void remember(struct thr_pool *pool, u64 address, const void *data)
{
	u64 half_of_cache = pool->settings[THR_SET_CACHE_SIZE] >> (THR_BLOCK_SHIFT + 1);
	struct thr_cached_block *block = cached(pool, address);

	if (!block->data) {
		if (pool->packed.count >= half_of_cache)
			thr_unpack_shrink(pool, 2);
		block->data = kmalloc(THR_BLOCK_SIZE, GFP_NOWAIT | __GFP_NORETRY | __GFP_NOWARN);
		if (!block->data)
			return;
		pool->packed.count++;
	}
	if (block->address != address)
		memcpy(block->data, data, THR_BLOCK_SIZE);
	block->address = address;
}

static bool is_cacheable(const struct thr_batch *batch, const struct thr_code *code)
{
	return batch->view.snapshot != THR_AS_LISTED && code->bytes < THR_BLOCK_SIZE;
}

/* Copies a slot's bytes from the cache to @to, if they are all there. */
static bool recall(struct thr_pool *pool, const struct thr_code *code, void *to)
{
	struct thr_cached_block *first = cached(pool, code->address);
	struct thr_cached_block *second = cached(pool, code->address + 1);
	u32 head = min(code->bytes, THR_BLOCK_SIZE - code->offset);
	bool found;

	mutex_lock(&pool->lock);
	found = first->address == code->address &&
		(head == code->bytes || second->address == code->address + 1);
	if (found)
		memcpy(to, first->data + code->offset, head);
	if (found && head < code->bytes)
		memcpy(to + head, second->data, code->bytes - head);
	mutex_unlock(&pool->lock);
	return found;
}

/* The items that are being read into the stage together, in batch->queue. */
struct wave {
	struct thr_pool *pool;
	struct thr_batch *batch;
	u64 generation;
	unsigned int extents;
	unsigned int blocks;
};

static struct thr_disk *disk_of(struct wave *wave, const struct thr_code *code)
{
	return thr_device_at(wave->pool, code->address)->disk;
}

/* The extent that has all the blocks of a slot, or NULL. */
static struct thr_extent *extent_with(struct wave *wave, const struct thr_code *code)
{
	u64 first = thr_address_sector(code->address);
	u64 end = first + (thr_code_blocks(code) << THR_BLOCK_SHIFT);
	unsigned int i = wave->extents;

	while (i--) {
		struct thr_extent *extent = &wave->batch->extents[i];

		if (extent->disk == disk_of(wave, code) && extent->sector <= first &&
		    end <= extent->sector + extent->sectors)
			return extent;
	}
	return NULL;
}

/* Returns false if the stage has no room for the slot. */
static bool add_to_wave(struct wave *wave, const struct thr_code *code)
{
	struct thr_extent *last = wave->extents ? &wave->batch->extents[wave->extents - 1] : NULL;
	u64 first = thr_address_sector(code->address);
	unsigned int blocks = thr_code_blocks(code);
	bool follows;

	if (extent_with(wave, code))
		return true;
	follows = last && last->disk == disk_of(wave, code) && last->sector <= first &&
		  first <= last->sector + last->sectors;
	if (follows)
		blocks -= (last->sector + last->sectors - first) >> THR_BLOCK_SHIFT;
	if (wave->blocks + blocks > wave->batch->stage_blocks)
		return false;

	if (!follows) {
		last = &wave->batch->extents[wave->extents++];
		*last = (struct thr_extent){
			.disk = disk_of(wave, code),
			.sector = first,
			.data = wave->batch->stage + (size_t)wave->blocks * THR_BLOCK_SIZE,
		};
	}
	last->sectors += blocks << THR_BLOCK_SHIFT;
	wave->blocks += blocks;
	return true;
}

static void finish_item(struct wave *wave, struct thr_item *item)
{
	const struct thr_code *code = &item->code;
	struct thr_extent *extent = extent_with(wave, code);
	u64 first = thr_address_sector(code->address);
	void *data = extent->data + ((first - extent->sector) << THR_SECTOR_SHIFT);
	struct thr_pool *pool = wave->pool;
	unsigned int i;

	/* One bad sector must not fail its neighbours, so they are tried alone. */
	if (extent->error)
		item->error = thr_disk_io(THR_READ, extent->disk, first,
					  thr_code_blocks(code) << THR_BLOCK_SHIFT, data);
	if (item->error)
		return;
	thr_diff_decode(code, data + code->offset, item->data, thr_chunk_size(pool),
			wave->batch->scratch);
	if (!is_cacheable(wave->batch, code))
		return;

	mutex_lock(&pool->lock);
	for (i = 0; pool->generation == wave->generation && i < thr_code_blocks(code); i++)
		remember(pool, code->address + i, data + (size_t)i * THR_BLOCK_SIZE);
	mutex_unlock(&pool->lock);
}

static void run_wave(struct wave *wave)
{
	struct thr_batch *batch = wave->batch;
	unsigned int i;

	if (!batch->queued)
		return;
	thr_disk_transfer(THR_READ, batch->extents, wave->extents);
	for (i = 0; i < batch->queued; i++)
		finish_item(wave, batch->queue[i]);
	batch->queued = 0;
	wave->extents = 0;
	wave->blocks = 0;
}

static bool from_cache(struct wave *wave, struct thr_item *item)
{
	struct thr_batch *batch = wave->batch;

	/* The stage is free until the wave is read. */
	if (!is_cacheable(batch, &item->code) || !recall(wave->pool, &item->code, batch->stage))
		return false;
	thr_diff_decode(&item->code, batch->stage, item->data, thr_chunk_size(wave->pool),
			batch->scratch);
	return true;
}

void thr_unpack(struct thr_pool *pool, struct thr_batch *batch, u64 generation)
{
	struct wave wave = { .pool = pool, .batch = batch, .generation = generation };
	struct thr_item *item;

	for (item = batch->items; item < batch->items + batch->count; item++) {
		if (!item->code.bytes || item->error || from_cache(&wave, item))
			continue;
		while (!add_to_wave(&wave, &item->code))
			run_wave(&wave);
		batch->queue[batch->queued++] = item;
	}
	run_wave(&wave);
}

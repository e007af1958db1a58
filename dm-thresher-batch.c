// SPDX-License-Identifier: GPL-2.0-only
/*
 * Batches: sets of chunks with a buffer each, and their transfer in as few
 * requests as possible. All their memory is allocated up front, since they are
 * used under memory reclaim.
 */

#include "pool.h"

#define MIN_STAGE_BLOCKS 32U

int thr_batch_init(struct thr_batch *batch, unsigned int chunk_shift, unsigned int sectors)
{
	unsigned int capacity = clamp(sectors >> chunk_shift, 1U, THR_BATCH_ITEMS);
	size_t chunk = (size_t)1 << (chunk_shift + THR_SECTOR_SHIFT);
	/* A slot may begin and end in the middle of a block. */
	unsigned int stage = max_t(unsigned int, chunk / THR_BLOCK_SIZE + 2, MIN_STAGE_BLOCKS);
	size_t bytes = capacity * chunk + (size_t)stage * THR_BLOCK_SIZE + chunk;

	*batch = (struct thr_batch){
		.capacity = capacity,
		.items = kvcalloc(capacity, sizeof(*batch->items), GFP_KERNEL),
		.queue = kvcalloc(capacity, sizeof(struct thr_item *), GFP_KERNEL),
		.extents = kvcalloc(capacity + 1, sizeof(*batch->extents), GFP_KERNEL),
		.buffer = kvmalloc(capacity * chunk, GFP_KERNEL),
		.stage = kvmalloc_array(stage, THR_BLOCK_SIZE, GFP_KERNEL),
		.stage_blocks = stage,
		.scratch = kvmalloc(chunk, GFP_KERNEL),
		.memory = bytes + capacity * (sizeof(*batch->items) + sizeof(struct thr_item *) +
					      sizeof(*batch->extents)),
	};
	INIT_LIST_HEAD(&batch->list);
	if (batch->items && batch->queue && batch->extents && batch->buffer && batch->stage &&
	    batch->scratch)
		return 0;
	thr_batch_destroy(batch);
	return -ENOMEM;
}

void thr_batch_destroy(struct thr_batch *batch)
{
	kvfree(batch->items);
	kvfree(batch->queue);
	kvfree(batch->extents);
	kvfree(batch->buffer);
	kvfree(batch->stage);
	kvfree(batch->scratch);
	*batch = (struct thr_batch){};
}

void thr_batch_reset(struct thr_batch *batch, struct thr_view view)
{
	batch->view = view;
	batch->count = 0;
	batch->queued = 0;
}

unsigned int thr_batch_search(const struct thr_batch *batch, u64 chunk)
{
	unsigned int low = 0, high = batch->count;

	if (!high || batch->items[high - 1].entry.chunk < chunk)
		return high;
	while (low < high) {
		unsigned int middle = (low + high) / 2;

		if (batch->items[middle].entry.chunk < chunk)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

struct thr_item *thr_batch_find(const struct thr_batch *batch, u64 chunk)
{
	unsigned int i = thr_batch_search(batch, chunk);

	return i < batch->count && batch->items[i].entry.chunk == chunk ? &batch->items[i] : NULL;
}

struct thr_item *thr_batch_insert(struct thr_batch *batch, u64 chunk)
{
	unsigned int i = thr_batch_search(batch, chunk);
	struct thr_item *item = &batch->items[i];

	memmove(item + 1, item, (batch->count++ - i) * sizeof(*item));
	*item = (struct thr_item){ .entry.chunk = chunk };
	return item;
}

void thr_batch_assign(struct thr_pool *pool, struct thr_batch *batch)
{
	size_t size = thr_chunk_size(pool);
	unsigned int i;

	for (i = 0; i < batch->count; i++) {
		struct thr_item *item = &batch->items[i];

		item->data = batch->buffer + i * size;
		/* A last partial chunk is stored with zeroes after it. */
		if (thr_chunk_length(pool, item->entry.chunk) < thr_chunk_sectors(pool))
			memset(item->data, 0, size);
	}
}

struct thr_item *thr_batch_append(struct thr_pool *pool, struct thr_batch *batch,
				  const struct thr_entry *entry)
{
	struct thr_item *item = &batch->items[batch->count];

	*item = (struct thr_item){
		.entry = *entry,
		.data = batch->buffer + batch->count * thr_chunk_size(pool),
		.to = thr_chunk_sectors(pool),
	};
	batch->count++;
	return item;
}

int thr_batch_list(struct thr_pool *pool, struct thr_batch *batch,
		   const struct thr_segment *segment)
{
	struct thr_part *part = &pool->part;
	unsigned int index, i;

	thr_batch_reset(batch, (struct thr_view){ THR_AS_LISTED });
	for (index = 0; index < thr_segment_parts(segment); index++) {
		int r = thr_segment_list(pool, segment, index, part);

		if (r)
			return r;
		for (i = 0; i < part->count; i++)
			if (test_bit(thr_location_slot(part->entries[i].location),
				     segment->stored.bits))
				thr_batch_append(pool, batch, &part->entries[i]);
	}
	return 0;
}

void thr_batch_queue_master(struct thr_pool *pool, struct thr_batch *batch, struct thr_item *item)
{
	item->disk = pool->config.master;
	item->sector = thr_chunks_to_sectors(pool, item->entry.chunk);
	item->skip = item->from;
	item->sectors = item->to - item->from;
	batch->queue[batch->queued++] = item;
}

void thr_batch_queue_slot(struct thr_pool *pool, struct thr_batch *batch, struct thr_item *item)
{
	item->skip = 0;
	item->sectors = thr_chunk_sectors(pool);
	batch->queue[batch->queued++] = item;
}

static int compare_places(const void *one, const void *other)
{
	const struct thr_item *a = *(struct thr_item *const *)one;
	const struct thr_item *b = *(struct thr_item *const *)other;

	if (a->disk != b->disk)
		return (uintptr_t)a->disk < (uintptr_t)b->disk ? -1 : 1;
	return (a->sector > b->sector) - (a->sector < b->sector);
}

/* In disk order, the block layer merges even what is apart in memory. */
static void sort_queue(struct thr_batch *batch)
{
	unsigned int i;

	for (i = 1; i < batch->queued; i++) {
		if (compare_places(&batch->queue[i - 1], &batch->queue[i]) > 0) {
			sort(batch->queue, batch->queued, sizeof(struct thr_item *), compare_places,
			     NULL);
			return;
		}
	}
}

static struct thr_extent extent_of(const struct thr_item *item)
{
	return (struct thr_extent){
		.disk = item->disk,
		.sector = item->sector + item->skip,
		.sectors = item->sectors,
		.data = item->data + ((size_t)item->skip << THR_SECTOR_SHIFT),
	};
}

unsigned int thr_batch_extents(struct thr_batch *batch)
{
	struct thr_extent *last = NULL;
	unsigned int count = 0, i;

	sort_queue(batch);
	for (i = 0; i < batch->queued; i++) {
		struct thr_extent next = extent_of(batch->queue[i]);

		if (last && last->disk == next.disk &&
		    last->sector + last->sectors == next.sector &&
		    last->data + ((size_t)last->sectors << THR_SECTOR_SHIFT) == next.data) {
			last->sectors += next.sectors;
		} else {
			last = &batch->extents[count++];
			*last = next;
		}
	}
	batch->queued = 0;
	return count;
}

int thr_batch_transfer(struct thr_batch *batch, enum thr_direction direction)
{
	unsigned int count = thr_batch_extents(batch), i, done;
	struct thr_item **item = batch->queue;
	int r = 0;

	if (!count || !thr_disk_transfer(direction, batch->extents, count))
		return 0;

	/* One bad sector must not fail its neighbours, so they are tried alone. */
	for (i = 0; i < count; i++) {
		struct thr_extent *failed = &batch->extents[i];

		for (done = 0; done < failed->sectors; done += (*item++)->sectors) {
			struct thr_extent alone = extent_of(*item);

			if (failed->error && (alone.sectors == failed->sectors ||
					      thr_disk_transfer(direction, &alone, 1))) {
				(*item)->error = -EIO;
				r = -EIO;
			}
		}
	}
	return r;
}

int thr_batch_sum_master(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item, *end = batch->items + batch->count;
	int r;

	thr_batch_assign(pool, batch);
	for (item = batch->items; item < end; item++) {
		item->to = thr_chunk_length(pool, item->entry.chunk);
		thr_batch_queue_master(pool, batch, item);
	}
	r = thr_batch_transfer(batch, THR_READ);
	for (item = batch->items; item < end; item++)
		item->entry.csum = item->error ? THR_CSUM_LOST :
						 thr_checksum(item->data, thr_chunk_size(pool));
	return r;
}

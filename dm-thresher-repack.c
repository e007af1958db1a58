// SPDX-License-Identifier: GPL-2.0-only
/*
 * Repack gives a segment another extent or encoding, and so serves compaction,
 * diffs, the cold tier and evacuation. Dead slots at a segment's ends are simply
 * cut off, which is all that expiry in rank order needs. A move copies the live
 * ones as they are; their checksums stay with their entries.
 *
 * The copy counts as garbage until it replaces the original, and the original
 * stays on disk until the next checkpoint, so a crash finds one or the other. A
 * cold device is flushed right here, so that no checkpoint depends on it.
 */

#include "super.h"

/* Cuts off the dead blocks at both ends. Returns 1, or 0 if there are none. */
static int trim(struct thr_pool *pool, const struct thr_segment *old)
{
	unsigned int per_block = max(THR_BLOCK_SECTORS >> pool->config.chunk_shift, 1U);
	unsigned int first, last, head, slot, i = 0;
	struct thr_segment segment = *old;
	struct thr_mask kept = thr_segment_kept(old);

	if (old->packed)
		return 0;
	first = find_first_bit(kept.bits, THR_SLOTS);
	last = find_last_bit(kept.bits, THR_SLOTS);
	head = first < THR_SLOTS ? bitmap_weight(old->stored.bits, first) : 0;
	head = round_down(head, per_block);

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
	       thr_segment_replace(pool, old, &segment, NULL) ?: 1;
}

struct repack {
	struct thr_pool *pool;
	struct thr_batch *batch;
	struct thr_segment old, new;
	bool cold;
	void *data;		/* the new extent's content, once it has been read */
};

static struct repack repack_of(struct thr_pool *pool, const struct thr_segment *old, bool cold)
{
	struct repack repack = { pool, &pool->work.batch, *old, *old, cold };

	repack.new.stored = thr_segment_kept(old);
	pool->work.packing.count = 0;
	return repack;
}

/* The new segment is packed if there is a table for it. */
static void set_size(struct repack *repack)
{
	const struct thr_packing *packing = &repack->pool->work.packing;
	struct thr_segment *new = &repack->new;
	u32 bytes = thr_packing_end(packing, packing->count);

	new->packed = bytes;
	new->bytes = bytes;
	new->base = bytes ? new->base : 0;
	new->blocks = bytes ? DIV_ROUND_UP(bytes, THR_BLOCK_SIZE) :
			      thr_chunks_to_blocks(repack->pool, thr_mask_weight(&new->stored));
}

static size_t filled_bytes(struct repack *repack)
{
	const struct thr_segment *new = &repack->new;

	return new->bytes ?: thr_mask_weight(&new->stored) * thr_chunk_size(repack->pool);
}

static bool fast_tier_has_room(struct repack *repack)
{
	u64 sectors = repack->new.blocks << THR_BLOCK_SHIFT;
	struct thr_pool *pool = repack->pool;
	const struct thr_segment *old = &repack->old;

	/* Only what gives back more than it takes may borrow from the reserve. */
	if (repack->new.blocks > old->blocks || thr_segment_is_cold(pool, old) ||
	    thr_space_is_leaving(pool, old->start))
		return sectors <= thr_space_spare(pool);
	return thr_space_ready(pool) >= sectors + thr_space_reserve(pool) / 4 +
					thr_chunks_to_sectors(pool, thr_row_backlog(pool)) +
					pool->space.promised;
}

static struct thr_key garbage_key(const struct thr_segment *segment)
{
	return thr_key(THR_KEY_GARBAGE, THR_GARBAGE_EXTENT, segment->start, segment->blocks);
}

static int allocate(struct repack *repack)
{
	struct thr_segment *new = &repack->new;
	enum thr_use use = new->packed ? THR_USE_PACKED : THR_USE_REPACK;

	if (repack->cold)
		use = new->packed ? THR_USE_COLD_PACKED : THR_USE_COLD;
	else if (!fast_tier_has_room(repack))
		return -ENOSPC;
	return thr_space_alloc(repack->pool, use, new->blocks, &new->blocks, &new->start) ?:
	       thr_tree_put(repack->pool, garbage_key(new), NULL, 0);
}

static int read_as_is(struct repack *repack)
{
	const struct thr_segment *old = &repack->old;
	struct thr_disk *disk = thr_device_at(repack->pool, old->start)->disk;
	struct thr_batch *batch = repack->batch;
	struct thr_item *item;
	size_t end = 0;

	repack->data = batch->buffer;
	if (!disk)
		return -EIO;
	if (!old->packed)
		return thr_batch_transfer(batch, THR_READ);

	if (thr_disk_io(THR_READ, disk, thr_address_sector(old->start),
			old->blocks << THR_BLOCK_SHIFT, batch->buffer))
		return -EIO;
	for (item = batch->items; item < batch->items + batch->count; item++) {
		void *block = batch->buffer + (item->code.address - old->start) * THR_BLOCK_SIZE;

		memmove(batch->buffer + end, block + item->code.offset, item->code.bytes);
		end += item->code.bytes;
	}
	return 0;
}

static int write_out(struct repack *repack)
{
	const struct thr_segment *new = &repack->new;
	unsigned int index = thr_address_device(new->start);
	struct thr_disk *disk = repack->pool->space.devices[index].disk;
	size_t filled = filled_bytes(repack);

	/* A network device may have come back with another disk behind it. */
	if (repack->cold && !thr_member_answers(repack->pool, index, repack->batch->stage))
		return -EIO;
	memset(repack->data + filled, 0, (size_t)new->blocks * THR_BLOCK_SIZE - filled);
	return thr_disk_io(THR_WRITE, disk, thr_address_sector(new->start),
			   new->blocks << THR_BLOCK_SHIFT, repack->data) ?:
	       repack->cold ? thr_disk_flush(disk) : 0;
}

/* Was a failed read the fault of a device that is away, or of the data? */
static int blame_read(struct repack *repack)
{
	const struct thr_segment *old = &repack->old;
	unsigned long silent = thr_tier_probe(repack->pool);

	if (silent & BIT(thr_address_device(old->start)) ||
	    (silent && (old->base || repack->new.base)))
		return -EAGAIN;
	return thr_refuse(repack->pool, -ENODATA, "cannot repack segment %#llx: it is unreadable",
			  old->id);
}

static int copy(struct repack *repack)
{
	struct thr_pool *pool = repack->pool;
	struct thr_device *device = thr_device_at(pool, repack->new.start);
	int unread, unwritten;

	thr_pool_unlock_all(pool);
	unread = repack->data ? 0 : read_as_is(repack);
	unwritten = unread ? 0 : write_out(repack);
	thr_pool_lock_all(pool);

	if (unread)
		return blame_read(repack);
	device->silent_at = unwritten ? ktime_get_real_seconds() : 0;
	if (unwritten)
		return thr_refuse(pool, -EAGAIN, "cannot write to %s", thr_disk_name(device->disk));
	if (!repack->cold)
		__set_bit(thr_address_device(repack->new.start), &pool->journal.unflushed);
	return 0;
}

/* Takes in what happened while the locks were dropped. Returns -ENOENT if it has died. */
static int catch_up(struct repack *repack)
{
	struct thr_snapshot base;
	int r;

	r = repack->new.base ? thr_snapshot_get(repack->pool, repack->new.base, &base) : 0;
	if (r)
		return r == -ENOENT ? -EAGAIN : r;
	r = thr_segment_get(repack->pool, repack->new.id, &repack->old);
	repack->new.live = repack->old.live;
	return r;
}

static int replace(struct repack *repack)
{
	struct thr_segment *old = &repack->old, *new = &repack->new;
	struct thr_pool *pool = repack->pool;
	int r;

	if (new->blocks) {
		r = allocate(repack);
		if (r)
			return r;
		r = copy(repack) ?: catch_up(repack);
		if (thr_tree_delete(pool, garbage_key(new)) ||
		    (r && thr_space_free(pool, new->start, new->blocks)))
			return -EIO;
		if (r)
			return r == -ENOENT ? 0 : r;
	}
	pool->counters[THR_REPACKED] += DIV_ROUND_UP(filled_bytes(repack), 1U << THR_SECTOR_SHIFT);
	return thr_space_free(pool, old->start, old->blocks) ?:
	       thr_segment_replace(pool, old, new, &pool->work.packing);
}

int thr_repack_move(struct thr_pool *pool, const struct thr_segment *segment, bool cold)
{
	struct repack repack = repack_of(pool, segment, cold);
	const struct thr_entry none = {};
	unsigned int slot;

	thr_batch_reset(repack.batch, (struct thr_view){ THR_AS_LISTED });
	for_each_set_bit(slot, repack.new.stored.bits, THR_SLOTS) {
		struct thr_item *item = thr_batch_append(pool, repack.batch, &none);
		int r;

		if (!segment->packed) {
			thr_segment_place(pool, segment, slot, &item->disk, &item->sector);
			thr_batch_queue_slot(pool, repack.batch, item);
			continue;
		}
		r = thr_packed_code(pool, segment, slot, &item->code);
		if (r)
			return r;
		thr_packing_add(&pool->work.packing, item->code.method, item->code.bytes);
	}
	set_size(&repack);
	return replace(&repack);
}

/* Follows the slots' items with one for each of their bases, empty if there is none. */
static void list_bases(struct repack *repack)
{
	struct thr_batch *batch = repack->batch;
	unsigned int count = batch->count, i;

	for (i = 0; i < count; i++) {
		struct thr_entry entry = { .chunk = batch->items[i].entry.chunk };
		struct thr_source source = {};
		struct thr_item *item;

		if (repack->new.base &&
		    thr_cst_lookup(repack->pool, repack->new.base, entry.chunk, &source))
			source.location = 0;
		entry.location = source.location;
		entry.csum = source.csum;
		item = thr_batch_append(repack->pool, batch, &entry);

		/* Only region 0 is ever packed, so a slot of any other stays whole. */
		if (!thr_segment_region(thr_location_segment(source.location)) ||
		    source.csum == THR_CSUM_ZERO)
			item->to = 0;
	}
}

/* The coded slots take the place of the bases, which they never outrun. */
static void encode(struct repack *repack)
{
	struct thr_batch *batch = repack->batch;
	struct thr_work *work = &repack->pool->work;
	size_t size = thr_chunk_size(repack->pool);
	unsigned int count = batch->count / 2, i;
	bool diffs = false;

	repack->data = batch->buffer + count * size;
	for (i = 0; i < count; i++) {
		struct thr_item *base = &batch->items[count + i];
		enum thr_method method;
		u32 bytes;

		bytes = thr_diff_encode(batch->items[i].data,
					base->to && !base->error ? base->data : NULL, size,
					batch->scratch, work->compressor, &method);
		memcpy(repack->data + thr_packing_end(&work->packing, i), batch->scratch, bytes);
		thr_packing_add(&work->packing, method, bytes);
		diffs |= method == THR_METHOD_DIFF;
		cond_resched();
	}
	if (!diffs)
		repack->new.base = 0;

	set_size(repack);
	if (repack->new.blocks >= thr_chunks_to_blocks(repack->pool, count)) {
		work->packing.count = 0;
		repack->data = batch->buffer;
		set_size(repack);
	}
}

static int fetch(struct repack *repack)
{
	struct thr_batch *batch = repack->batch;
	unsigned int i;
	int r;

	thr_pool_unlock_all(repack->pool);
	r = thr_view_fetch(repack->pool, batch);
	thr_pool_lock_all(repack->pool);
	if (!r)
		return 0;

	for (i = 0; i < batch->count / 2; i++)
		if (batch->items[i].error)
			return blame_read(repack);
	/* A base that is damaged is done without, but one that is away is waited for. */
	return thr_tier_probe(repack->pool) ? -EAGAIN : 0;
}

int thr_repack_code(struct thr_pool *pool, const struct thr_segment *segment, u64 base)
{
	struct repack repack = repack_of(pool, segment, thr_segment_is_cold(pool, segment));
	int r = thr_batch_list(pool, repack.batch, segment);

	if (r)
		return r;
	repack.new.base = base;
	list_bases(&repack);
	r = fetch(&repack);
	if (r)
		return r;

	thr_pool_unlock_all(pool);
	encode(&repack);
	thr_pool_lock_all(pool);
	return segment->packed || repack.new.packed ? replace(&repack) : -ENODATA;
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
				    thr_segment_is_open(pool, key.major))))
		return thr_damage(pool, "segment %#llx is wrongly listed as sparse", key.major);

	r = r ?: trim(pool, &segment) ?:
	    thr_repack_move(pool, &segment, thr_segment_is_cold(pool, &segment));
	if (!thr_repack_declined(r))
		return r ?: 1;
	pool->work.repack_from[sparse] = key.major + 1;
	return 1;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Reading the volume or a snapshot.
 *
 * No lock is held while the disks are read, and nothing is pinned. Instead,
 * what came from the master counts only if the chunk still resolves to the
 * master afterwards, as a capture precedes every overwrite, and if no restore
 * has ended, which can make that true anew. What came from the pool counts if
 * its checksum is right; if it is not and a checkpoint has passed, the space may
 * have been reused, and the chunk is looked up again. Then either is held
 * against the seals.
 */

#include "overlay.h"
#include "pool.h"
#include "view.h"

/* The volume reads the master straight across this many redirected sectors. */
#define BRIDGE_SECTORS 128

/* An item's state in a round of reads. */
enum {
	UNREAD,		/* to be looked up in the next round */
	IN_MASTER,	/* read from there, and DONE if the next round agrees */
	IN_POOL,	/* read from there, and DONE if its checksum is right */
	DONE,
};

/* Under a pending restore, @view becomes the snapshot whose chunk it is. */
static int resolve(struct thr_pool *pool, struct thr_view *view, u64 chunk,
		   struct thr_source *source)
{
	unsigned int i = pool->row.nr_restores;
	struct thr_redirect *redirect;
	u64 snapshot = view->snapshot;
	int r;

	if (view->overlay) {
		r = thr_overlay_get(pool, view->overlay, chunk, source);
		if (r != -ENOENT)
			return r;
	}

	redirect = thr_redirect_find(pool, chunk, snapshot);
	while (i--) {
		const struct thr_restore *restore = &pool->row.restores[i];

		if (restore->span >= snapshot)
			continue;
		if (redirect && redirect->span >= restore->span)
			break;
		snapshot = restore->source;
		redirect = thr_redirect_find(pool, chunk, snapshot);
	}

	view->snapshot = snapshot;
	*source = redirect ? redirect->source : (struct thr_source){};
	r = redirect || snapshot == THR_VOLUME ? 0 : thr_cst_lookup(pool, snapshot, chunk, source);
	if (r || source->location)
		return r;
	r = thr_is_hole(pool, chunk);
	if (r > 0)
		source->csum = THR_CSUM_LOST;
	return min(r, 0);
}

int thr_view_resolve(struct thr_pool *pool, struct thr_view view, u64 chunk,
		     struct thr_source *source)
{
	return resolve(pool, &view, chunk, source);
}

int thr_view_breaks_seal(struct thr_pool *pool, struct thr_view view, u64 chunk, u64 master_csum)
{
	struct thr_source source;
	int r = resolve(pool, &view, chunk, &source);

	if (!r && !source.location && source.csum != THR_CSUM_LOST)
		source.csum = master_csum;
	return r ?: thr_seal_is_broken(pool, view.snapshot, chunk, source, U64_MAX);
}

/* The segments that were looked up last. */
struct recent {
	struct thr_segment own, base;
};

static int find_segment(struct thr_pool *pool, u64 location, struct thr_segment *segment)
{
	u64 id = thr_location_segment(location);
	int r = segment->id == id && id ? 0 : thr_segment_get(pool, id, segment);

	if (r)
		segment->id = 0;
	else if (!test_bit(thr_location_slot(location), segment->stored.bits))
		r = -ENOENT;
	else if (!thr_device_at(pool, segment->start)->disk)
		r = -EIO;
	return r;
}

static int locate_base(struct thr_pool *pool, struct thr_item *item, struct recent *recent)
{
	struct thr_source base;
	int r;

	r = thr_cst_lookup(pool, recent->own.base, item->entry.chunk, &base) ?:
	    find_segment(pool, base.location, &recent->base);
	if (r == -ENOENT || (!r && recent->base.packed))
		return thr_damage(pool, "packed chunk %llu has lost its base", item->entry.chunk);
	if (!r)
		thr_segment_place(pool, &recent->base, thr_location_slot(base.location),
				  &item->disk, &item->sector);
	return r;
}

static int locate(struct thr_pool *pool, struct thr_item *item, struct recent *recent)
{
	unsigned int slot = thr_location_slot(item->entry.location);
	int r;

	if (thr_pool_failed(pool))
		return -EIO;
	r = find_segment(pool, item->entry.location, &recent->own);
	if (r)
		return r;
	if (!recent->own.packed) {
		thr_segment_place(pool, &recent->own, slot, &item->disk, &item->sector);
		return 0;
	}
	item->disk = NULL;
	r = thr_packed_code(pool, &recent->own, slot, &item->code);
	if (!r && item->code.method == THR_METHOD_DIFF)
		r = locate_base(pool, item, recent);
	return r;
}

static int check_seal(struct thr_pool *pool, struct thr_view view, u64 chunk,
		      struct thr_source source, u64 last_span)
{
	int r = view.snapshot == THR_AS_LISTED ? 0 :
		thr_seal_is_broken(pool, view.snapshot, chunk, source, last_span);

	if (r <= 0)
		return r;
	return thr_damage(pool, "snapshot %llu has lost chunk %llu: the master has changed",
			  view.snapshot, chunk);
}

static void plan_master(struct thr_pool *pool, struct thr_view view, struct thr_item *item)
{
	struct thr_source read = { .csum = item->entry.csum };

	if (item->state == IN_MASTER) {
		item->state = DONE;
		if (item->summed)
			item->error = check_seal(pool, view, item->entry.chunk, read, U64_MAX);
		return;
	}
	item->state = IN_MASTER;
	item->summed = thr_seals_cover(pool, view.snapshot);
	if (item->summed) {
		item->from = 0;
		item->to = thr_chunk_length(pool, item->entry.chunk);
	}
}

static void plan_item(struct thr_pool *pool, struct thr_view view, struct thr_item *item,
		      struct recent *recent)
{
	struct thr_source source = { item->entry.location, item->entry.csum };
	bool listed = view.snapshot == THR_AS_LISTED;
	u64 chunk = item->entry.chunk;

	item->error = listed ? 0 : resolve(pool, &view, chunk, &source);
	if (item->error) {
		item->state = DONE;
	} else if (source.csum == THR_CSUM_LOST) {
		item->error = thr_damage(pool, "chunk %llu is lost", chunk);
		item->state = DONE;
	} else if (!source.location) {
		plan_master(pool, view, item);
	} else if (source.csum == THR_CSUM_ZERO) {
		memset(item->data, 0, thr_chunk_size(pool));
		item->error = check_seal(pool, view, chunk, source, U64_MAX);
		item->state = DONE;
	} else {
		item->entry.location = source.location;
		item->entry.csum = source.csum;
		item->error = locate(pool, item, recent) ?:
			      check_seal(pool, view, chunk, source, recent->own.last_span);
		if (item->error == -ENOENT && !listed)
			item->error = thr_damage(pool, "chunk %llu has lost its slot", chunk);
		if (item->error)
			item->code.bytes = 0;
		item->state = item->error ? DONE : IN_POOL;
	}
}

/*
 * Turns a short run of redirected chunks between two of the master into part of
 * one request. They are read from the pool in the next round.
 */
static void bridge(struct thr_pool *pool, struct thr_batch *batch, unsigned int end)
{
	struct thr_item *items = batch->items;
	unsigned int first = end;

	while (first && items[first - 1].state == IN_POOL)
		first--;
	if (!first || items[first - 1].state != IN_MASTER ||
	    items[end].entry.chunk - items[first - 1].entry.chunk != end - first + 1 ||
	    thr_chunks_to_sectors(pool, end - first) > BRIDGE_SECTORS)
		return;
	for (; first < end; first++) {
		items[first].state = UNREAD;
		items[first].code.bytes = 0;
	}
}

/* Queues the next round of reads, and returns the generation that they rely on. */
static u64 plan_round(struct thr_pool *pool, struct thr_batch *batch, u64 *restored)
{
	struct recent recent = {};
	u64 generation;
	unsigned int i;

	mutex_lock(&pool->lock);
	for (i = 0; i < batch->count; i++) {
		if (batch->items[i].state == DONE)
			continue;
		if (*restored != pool->row.restored)
			batch->items[i].state = UNREAD;
		plan_item(pool, batch->view, &batch->items[i], &recent);
		if (batch->items[i].state == IN_MASTER && batch->view.snapshot == THR_VOLUME)
			bridge(pool, batch, i);
	}
	*restored = pool->row.restored;
	generation = pool->generation;
	mutex_unlock(&pool->lock);

	for (i = 0; i < batch->count; i++) {
		struct thr_item *item = &batch->items[i];

		if (item->state == IN_POOL && item->disk)
			thr_batch_queue_slot(pool, batch, item);
		else if (item->state != IN_POOL && item->state != DONE)
			thr_batch_queue_master(pool, batch, item);
	}
	return generation;
}

static void verify(struct thr_pool *pool, struct thr_item *item, u64 generation)
{
	struct thr_code code = item->code;

	item->state = DONE;
	item->code.bytes = 0;
	if (!item->error && thr_checksum(item->data, thr_chunk_size(pool)) == item->entry.csum)
		return;

	mutex_lock(&pool->lock);
	thr_unpack_forget(pool, code.address, thr_code_blocks(&code));
	if (pool->generation != generation)
		item->state = UNREAD;
	else if (!item->error && code.bytes)
		item->error = thr_damage(pool, "packed chunk %llu or its base is damaged, at %#llx",
					 item->entry.chunk, code.address);
	else if (!item->error)
		item->error = thr_damage(pool, "chunk %llu is damaged, at sector %llu of %s",
					 item->entry.chunk, item->sector,
					 thr_disk_name(item->disk));
	mutex_unlock(&pool->lock);
}

int thr_view_fetch(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item, *end = batch->items + batch->count;
	unsigned int left = 0;
	u64 restored = 0;

	for (item = batch->items; item < end; item++) {
		item->state = item->action != THR_CAPTURE && item->from < item->to ? UNREAD : DONE;
		left += item->state != DONE;
	}

	while (left) {
		u64 generation = plan_round(pool, batch, &restored);

		thr_batch_transfer(batch, THR_READ);
		thr_unpack(pool, batch, generation);
		for (left = 0, item = batch->items; item < end; item++) {
			if (item->state == IN_POOL)
				verify(pool, item, generation);
			else if (item->state == IN_MASTER && item->error)
				item->state = DONE;
			else if (item->state == IN_MASTER && item->summed)
				item->entry.csum = thr_checksum(item->data, thr_chunk_size(pool));
			left += item->state != DONE;
		}
	}

	for (item = batch->items; item < end; item++)
		if (item->error)
			return -EIO;
	return 0;
}

int thr_view_read(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view,
		  u64 sector, unsigned int sectors, void **data)
{
	u64 end = sector + sectors, chunk;

	thr_batch_reset(batch, view);
	for (chunk = thr_chunk_of(pool, sector); chunk <= thr_chunk_of(pool, end - 1); chunk++) {
		struct thr_item *item = thr_batch_insert(batch, chunk);
		u64 start = thr_chunks_to_sectors(pool, chunk);

		item->from = max(sector, start) - start;
		item->to = min_t(u64, end - start, thr_chunk_sectors(pool));
	}
	thr_batch_assign(pool, batch);
	*data = batch->buffer + ((size_t)batch->items[0].from << THR_SECTOR_SHIFT);
	return thr_view_fetch(pool, batch);
}

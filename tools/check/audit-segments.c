// SPDX-License-Identifier: GPL-2.0-only
/*
 * Segments, their lists and their data. Entries are not kept in memory: each
 * segment sums the hashes of those it lists, and the index and the overlays must
 * take the same amount off again.
 */

#include "audit.h"

/* Of one region. */
struct totals {
	u64 live, stored;
	u64 packed_slots, packed_bytes;
	u64 span;			/* the last so far */
	struct list_head *redirect;	/* the next of the log in memory */
};

static u64 digest_of(const struct thr_entry *entry)
{
	return xxh64(entry->column, sizeof(entry->column), 0);
}

static u64 newest_snapshot(struct audit *audit, u64 span)
{
	return thr_newest_of(audit->snapshots.at, audit->snapshots.count, span);
}

u64 audit_reader(struct audit *audit, const struct thr_entry *entry)
{
	u64 id = newest_snapshot(audit, entry->span);
	int r = thr_entry_serves(audit->pool, entry, id);

	return !audit_failed(audit, r) && r ? id : 0;
}

static bool awaits_sweep(struct audit *audit, u64 span)
{
	u64 after = newest_snapshot(audit, span) + 1;
	size_t i = array_bisect(audit->deleted, &after, thr_by_number);

	return i < audit->deleted.count && audit->deleted.at[i] <= span;
}

/* From the newest of its readers, and from the oldest that it is sure of. */
static void look_up(struct audit *audit, const struct thr_entry *entry, u64 newest)
{
	size_t oldest = array_bisect(audit->snapshots, &entry->keeper, thr_by_number);
	u64 id = oldest < audit->snapshots.count ? audit->snapshots.at[oldest].id : newest;
	struct thr_entry found;

	for (id = min(id, newest);; id = newest) {
		int r = thr_index_find(audit->pool, entry->chunk, id, &found);

		if (r == -ENOENT || (!r && found.location != entry->location))
			fault(audit, "the index does not lead snapshot %llu to its chunk %llu", id,
			      entry->chunk);
		else
			audit_failed(audit, r);
		if (r || id == newest)
			return;
	}
}

/* Returns whether the index must have it. */
static bool audit_capture(struct audit *audit, const struct thr_segment *segment,
			  const struct thr_entry *entry)
{
	u64 reader = audit_reader(audit, entry);

	if (entry->floor >= entry->keeper || entry->keeper > entry->span ||
	    entry->keeper > segment->last_keeper ||
	    entry->span > audit->pool->counters[THR_LAST_SPAN])
		fault(audit, "segment %#llx has an impossible entry for chunk %llu", segment->id,
		      entry->chunk);
	else if (reader && audit->check->thorough)
		look_up(audit, entry, reader);
	else if (!reader && !awaits_sweep(audit, entry->span))
		fault(audit, "a slot has leaked: no snapshot reads chunk %llu of span %llu",
		      entry->chunk, entry->span);
	return reader;
}

static void audit_redirect(struct audit *audit, const struct thr_entry *entry,
			   struct totals *totals)
{
	struct thr_redirect *redirect = list_entry(totals->redirect, struct thr_redirect, list);

	if (totals->redirect != &audit->pool->row.log && redirect->chunk == entry->chunk &&
	    redirect->span == entry->span && redirect->source.location == entry->location &&
	    redirect->source.csum == entry->csum)
		totals->redirect = totals->redirect->next;
	else
		fault(audit, "the redirect of chunk %llu is not in the log", entry->chunk);
}

static bool broke_its_seal(struct audit *audit, const struct thr_entry *entry)
{
	return audit->check->thorough && thr_lost_has(audit->pool, entry->location) > 0 &&
	       audit_reader(audit, entry);
}

static void audit_entry(struct audit *audit, const struct thr_segment *segment,
			struct audited_segment *audited, const struct thr_entry *entry,
			struct totals *totals)
{
	unsigned int region = thr_segment_region(segment->id);
	unsigned int slot = thr_location_slot(entry->location);
	bool stored = test_bit(slot, segment->stored.bits);

	if (entry->chunk >= thr_volume_chunks(audit->pool) ||
	    (stored && entry->csum == THR_CSUM_ZERO))
		fault(audit, "slot %u of segment %#llx is malformed", slot, segment->id);
	if (entry->csum == THR_CSUM_LOST || (!stored && entry->csum != THR_CSUM_ZERO)) {
		thr_log(audit->pool->config.name, "chunk %llu of span %llu was given up for lost",
			entry->chunk, entry->span);
		audit_bad_chunk(audit, entry);
	} else if (broke_its_seal(audit, entry)) {
		thr_log(audit->pool->config.name,
			"chunk %llu of span %llu was captured from a master that had changed",
			entry->chunk, entry->span);
		audit_bad_chunk(audit, entry);
	}

	if (region != THR_REGION_OVERLAY) {
		if (entry->span < max(totals->span, segment->first_span) ||
		    entry->span > segment->last_span)
			fault(audit, "slot %u of segment %#llx is out of order", slot, segment->id);
		totals->span = entry->span;
	}
	if (region == THR_REGION_REDIRECT) {
		audit_redirect(audit, entry, totals);
	} else if (region == THR_REGION_OVERLAY || audit_capture(audit, segment, entry)) {
		__set_bit(slot, audited->needed.bits);
		audited->digest += digest_of(entry);
	}
}

static void audit_packed(struct audit *audit, const struct thr_segment *segment,
			 struct totals *totals)
{
	struct thr_mask kept = thr_segment_kept(segment);
	struct thr_tally tally = {};

	audit_expect(audit, thr_key(THR_KEY_PACKING, 0, segment->id, 0));
	if (!audit_failed(audit, thr_segment_tally(audit->pool, segment, &kept, &tally)) &&
	    tally.bytes != segment->bytes)
		fault(audit, "packed segment %#llx counts %llu bytes, and has %llu", segment->id,
		      segment->bytes, tally.bytes);
	totals->packed_slots += thr_mask_weight(&kept);
	totals->packed_bytes += segment->bytes;

	if (!segment->base)
		return;
	audit_expect(audit, thr_key(THR_KEY_DEPENDS, segment->base, segment->id, 0));
	if (!array_find(audit->snapshots, &segment->base, thr_by_number))
		fault(audit, "segment %#llx has diffs against snapshot %llu, which is gone",
		      segment->id, segment->base);
}

static void audit_closed(struct audit *audit, const struct thr_segment *segment)
{
	enum thr_sparse sparse = thr_segment_sparseness(audit->pool, segment);

	if (bitmap_empty(segment->live.bits, THR_SLOTS))
		fault(audit, "segment %#llx has leaked: nothing in it is live", segment->id);
	if (sparse != THR_SPARSE_NOT)
		audit_expect(audit, thr_key(THR_KEY_SPARSE, sparse, segment->id, 0));
}

static void audit_segment(struct audit *audit, struct audited_segment *audited,
			  struct totals *totals)
{
	struct thr_pool *pool = audit->pool;
	struct thr_segment segment;
	struct thr_part part;
	struct thr_mask kept;
	unsigned int index, i;

	if (audit_failed(audit, thr_segment_get(pool, audited->id, &segment)))
		return;
	kept = thr_segment_kept(&segment);
	totals->live += thr_mask_weight(&segment.live);
	totals->stored += thr_mask_weight(&kept);

	audit_own(audit, segment.start, segment.blocks, "a segment");
	if (thr_segment_region(segment.id) > THR_MAX_RANK && thr_segment_is_cold(pool, &segment))
		fault(audit, "segment %#llx has new data, and is on a cold device", segment.id);
	if (!thr_segment_is_open(pool, segment.id))
		audit_closed(audit, &segment);
	if (segment.packed)
		audit_packed(audit, &segment, totals);

	for (index = 0; index < thr_segment_parts(&segment); index++)
		if (!audit_failed(audit, thr_segment_list(pool, &segment, index, &part)))
			for (i = 0; i < part.count; i++)
				audit_entry(audit, &segment, audited, &part.entries[i], totals);
}

void audit_segments(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	unsigned int region;
	size_t i = 0;

	for (region = 0; region < THR_REGIONS; region++) {
		const struct thr_region *recorded = &pool->regions[region];
		struct totals totals = { .redirect = pool->row.log.next };
		u64 last = 0;

		while (i < audit->segments.count &&
		       thr_segment_region(audit->segments.at[i].id) == region) {
			last = audit->segments.at[i].id;
			audit_segment(audit, &audit->segments.at[i++], &totals);
		}
		if (recorded->open.id && recorded->open.id != last)
			fault(audit, "the open segment of region %u is not its last", region);
		if (recorded->live != totals.live || recorded->stored != totals.stored)
			fault(audit,
			      "region %u counts %llu live and %llu stored slots, and has %llu and %llu",
			      region, recorded->live, recorded->stored, totals.live, totals.stored);
		if (region == THR_REGION_REDIRECT)
			audit_count(audit, "redirects", pool->row.count, totals.live);
		if (region)
			continue;
		audit_count(audit, "packed slots", pool->counters[THR_PACKED_SLOTS],
			    totals.packed_slots);
		audit_count(audit, "packed bytes", pool->counters[THR_PACKED_BYTES],
			    totals.packed_bytes);
	}
}

bool audit_reference(struct audit *audit, const struct thr_entry *entry)
{
	u64 id = thr_location_segment(entry->location);
	struct audited_segment *segment = array_find(audit->segments, &id, thr_by_segment);
	unsigned int slot = thr_location_slot(entry->location);

	if (!segment || !test_bit(slot, segment->needed.bits))
		return false;
	if (test_bit(slot, segment->found.bits))
		fault(audit, "two entries name slot %u of segment %#llx", slot, id);
	__set_bit(slot, segment->found.bits);
	segment->digest -= digest_of(entry);
	return true;
}

void audit_unreferenced(struct audit *audit)
{
	struct audited_segment *segment;

	array_for_each(segment, audit->segments) {
		bool overlay = thr_segment_region(segment->id) == THR_REGION_OVERLAY;
		const char *where = overlay ? "the overlays" : "the index";
		struct thr_mask missing;

		if (bitmap_andnot(missing.bits, segment->needed.bits, segment->found.bits,
				  THR_SLOTS))
			fault(audit, "%u live slots of segment %#llx are not in %s",
			      thr_mask_weight(&missing), segment->id, where);
		else if (segment->digest)
			fault(audit, "the list of segment %#llx disagrees with %s", segment->id,
			      where);
	}
}

static bool is_out_of_reach(struct thr_pool *pool, const struct thr_segment *segment)
{
	return !thr_device_at(pool, segment->start)->disk;
}

static void read_segment(struct audit *audit, const struct thr_segment *segment)
{
	struct thr_pool *pool = audit->pool;
	struct thr_batch *batch = &pool->work.batch;
	struct thr_item *item;

	if (thr_batch_list(pool, batch, segment))
		return;
	mutex_unlock(&pool->lock);
	thr_view_fetch(pool, batch);
	mutex_lock(&pool->lock);

	for (item = batch->items; item < batch->items + batch->count; item++) {
		if (item->entry.csum == THR_CSUM_LOST || broke_its_seal(audit, &item->entry))
			continue;
		if (!item->error) {
			audit->check->good_chunks++;
			audit->check->proven |= BIT(thr_address_device(segment->start));
		} else if (item->error == -EIO &&
			   (is_out_of_reach(pool, segment) || (segment->base && pool->absent))) {
			audit->check->unread_chunks++;
		} else if (thr_segment_region(segment->id) > THR_MAX_RANK ||
			   audit_reader(audit, &item->entry)) {
			if (item->error == -EIO)
				thr_log(pool->config.name,
					"cannot read chunk %llu of segment %#llx",
					item->entry.chunk, segment->id);
			audit_bad_chunk(audit, &item->entry);
		}
	}
}

void audit_data(struct audit *audit)
{
	u64 done = 0, total = thr_space_used(audit->pool);
	struct audited_segment *audited;
	struct thr_segment segment;

	array_for_each(audited, audit->segments) {
		/* If it fails, that has been counted. */
		if (thr_segment_get(audit->pool, audited->id, &segment) || !segment.blocks)
			continue;
		read_segment(audit, &segment);
		done += segment.blocks << THR_BLOCK_SHIFT;
		if (audit->check->progress)
			audit->check->progress(done, total);
	}
}

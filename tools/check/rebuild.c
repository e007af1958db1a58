// SPDX-License-Identifier: GPL-2.0-only
/*
 * Has the core write a new tree and index from the model. All that the old state
 * uses is first taken and then freed, which keeps it from being given out until
 * the one checkpoint at the end.
 */

#include "overlay.h"
#include "salvage.h"
#include "super.h"

static int put_key(struct thr_pool *pool, enum thr_key_type type, u64 first, u64 major, u64 minor)
{
	return thr_tree_put(pool, thr_key(type, first, major, minor), NULL, 0);
}

static bool is_live(const struct salvaged *own)
{
	return !bitmap_empty(own->segment.live.bits, THR_SLOTS);
}

static int change_blocks(struct thr_pool *pool, const struct thr_blocks *set,
			 int (*change)(struct thr_pool *pool, u64 address, unsigned int blocks))
{
	struct thr_blocks_zone *zone;

	blocks_for_each(zone, set) {
		u64 address = zone->number << THR_ZONE_SHIFT;
		unsigned int first, end = 0;
		int r = 0;

		while (!r && thr_space_contains(pool, address, 1) &&
		       find_next_bit(zone->mask.bits, THR_MASK_BITS, end) < THR_MASK_BITS) {
			first = find_next_bit(zone->mask.bits, THR_MASK_BITS, end);
			end = find_next_zero_bit(zone->mask.bits, THR_MASK_BITS, first);
			r = change(pool, address + first, end - first);
		}
		if (r)
			return r;
	}
	return 0;
}

static int start_afresh(struct thr_salvage *salvage)
{
	struct thr_blocks kept = {}, freed = {};
	struct thr_pool *pool = salvage->pool;
	struct salvaged *own;
	int r;

	thr_pool_reset_tables(pool);
	thr_space_committed(pool);
	pool->counters[THR_SCRUB_ENDED] = pool->counters[THR_SCRUB_BEGUN];

	segments_for_each(own, salvage)
		if (is_live(own))
			thr_blocks_add(&kept, own->segment.start, own->segment.blocks);
	thr_blocks_merge(&freed, &salvage->busy, &kept);
	r = thr_members_extend(pool) ?: change_blocks(pool, &kept, thr_space_claim) ?:
	    change_blocks(pool, &freed, thr_space_claim) ?:
	    change_blocks(pool, &freed, thr_space_free);
	thr_blocks_empty(&kept);
	thr_blocks_empty(&freed);
	return r;
}

static int copy_rescued(struct thr_salvage *salvage, struct salvaged *own,
			const struct thr_entry *entries)
{
	struct thr_segment *segment = &own->segment;
	const struct place *from = own->rescued.at;
	struct thr_pool *pool = salvage->pool;
	unsigned int slot;
	int r;

	segment->blocks = thr_chunks_to_blocks(pool, own->rescued.count);
	r = thr_space_alloc(pool, THR_USE_REPACK, segment->blocks, &segment->blocks,
			    &segment->start);
	for_each_set_bit(slot, segment->stored.bits, THR_SLOTS) {
		struct thr_disk *disk;
		u64 sector;

		if (r || !place_holds(salvage, *from++, entries[slot].csum))
			return r ?: -EIO;
		thr_segment_place(pool, segment, slot, &disk, &sector);
		r = thr_disk_io(THR_WRITE, disk, sector, thr_chunk_sectors(pool), salvage->chunk);
	}
	return r;
}

static int write_list(struct thr_pool *pool, const struct thr_segment *segment,
		      const struct thr_entry *entries)
{
	unsigned int index, slot;
	int r = 0;

	for (index = 0; !r && index < thr_segment_parts(segment); index++) {
		pool->part.count = 0;
		for (slot = index * THR_PART_ROWS; slot < (index + 1) * THR_PART_ROWS; slot++)
			if (test_bit(slot, segment->live.bits))
				pool->part.entries[pool->part.count++] = entries[slot];
		r = thr_part_write(pool, thr_key(THR_KEY_SLOTS, 0, segment->id, index),
				   &pool->part);
	}
	return r;
}

static int write_segment(struct thr_salvage *salvage, struct salvaged *own)
{
	struct thr_segment *segment = &own->segment, none = { .id = segment->id };
	struct thr_region *region = &salvage->pool->regions[thr_segment_region(segment->id)];
	struct thr_mask kept = thr_segment_kept(segment);
	struct thr_entry entries[THR_SLOTS];
	struct thr_packing packing = {};
	unsigned int slot;

	if (segment->packed) {
		memcpy(packing.words, own->packing->value, own->packing->size);
		segment->bytes = 0;
		for_each_set_bit(slot, segment->stored.bits, THR_SLOTS) {
			u32 start = thr_packing_end(&packing, packing.count++);

			if (test_bit(slot, kept.bits))
				segment->bytes += thr_packing_end(&packing, packing.count) - start;
		}
	}
	region->live += thr_mask_weight(&segment->live);
	region->stored += thr_mask_weight(&kept);

	salvaged_list(own, entries);
	return (own->rescued.count ? copy_rescued(salvage, own, entries) : 0) ?:
	       write_list(salvage->pool, segment, entries) ?:
	       thr_segment_replace(salvage->pool, &none, segment, &packing);
}

static int write_snapshot(struct thr_pool *pool, struct thr_snapshot *snapshot)
{
	const char *name = snapshot->name;
	int r;

	snapshot->flags = thr_possible_flags(snapshot);
	r = thr_snapshot_store(pool, snapshot) ?:
	    put_key(pool, THR_KEY_RANK, snapshot->rank, snapshot->id, 0);
	if (!r && snapshot->placement)
		r = put_key(pool, THR_KEY_RANK, snapshot->placement, snapshot->id, 0);
	if (!r && *name)
		r = put_key(pool, THR_KEY_NAME, 0, xxh64(name, strlen(name), 0), snapshot->id);
	pool->counters[THR_SNAPSHOTS] += !(snapshot->flags & THR_SNAPSHOT_HIDDEN);
	return r;
}

static int write_tables(struct thr_salvage *salvage)
{
	const struct thr_row *row = &salvage->pool->row;
	struct thr_snapshot *snapshot;
	struct salvaged *own;
	unsigned int i;
	int r = 0;

	array_for_each(snapshot, salvage->snapshots)
		r = r ?: write_snapshot(salvage->pool, snapshot);
	segments_for_each(own, salvage)
		r = r ?: is_live(own) ? write_segment(salvage, own) : 0;
	for (i = 0; !r && i < row->nr_restores; i++)
		r = put_key(salvage->pool, THR_KEY_RESTORE, 0, row->restores[i].span,
			    row->restores[i].source);
	return r;
}

/* Goes through the live entries of one region. */
struct cursor {
	struct salvaged *own;	/* NULL at the end */
	unsigned int slot;
	struct thr_entry entries[THR_SLOTS];
};

static void seek(struct cursor *cursor, struct salvaged *own, unsigned int region,
		 unsigned int slot)
{
	for (; own && thr_segment_region(own->segment.id) == region; own = salvaged_next(own)) {
		cursor->slot = find_next_bit(own->segment.live.bits, THR_SLOTS, slot);
		if (cursor->slot < THR_SLOTS) {
			if (own != cursor->own)
				salvaged_list(own, cursor->entries);
			cursor->own = own;
			return;
		}
		slot = 0;
	}
	cursor->own = NULL;
}

static const struct thr_entry *current_of(const struct cursor *cursor)
{
	return &cursor->entries[cursor->slot];
}

/* Hands the entries of some regions to @take, merged by span. */
static int merge(struct thr_salvage *salvage, unsigned int first, unsigned int last,
		 int (*take)(struct thr_pool *pool, const struct thr_entry *entry))
{
	struct cursor *cursors = thr_zalloc(THR_REGIONS * sizeof(*cursors));
	unsigned int i;
	int r = 0;

	for (i = first; i <= last; i++)
		seek(&cursors[i], salvaged_from(salvage, i), i, 0);
	while (!r) {
		struct cursor *best = NULL;

		for (i = first; i <= last; i++)
			if (cursors[i].own &&
			    (!best || current_of(&cursors[i])->span < current_of(best)->span))
				best = &cursors[i];
		if (!best)
			break;
		r = take(salvage->pool, current_of(best));
		seek(best, best->own, best - cursors, best->slot + 1);
	}
	free(cursors);
	return r;
}

static int write_index(struct thr_salvage *salvage)
{
	u64 *last_span = &salvage->pool->counters[THR_LAST_SPAN], before = *last_span;
	int r = merge(salvage, 0, THR_MAX_RANK, thr_index_add);

	raise_to(last_span, before);
	return r;
}

/* The volume lacks some of the restore, and so do the snapshots since. */
static void abandon(struct thr_salvage *salvage, u64 source, u64 span)
{
	*array_add(salvage->repair->abandoned) = source;
	salvage->doomed_after = min(salvage->doomed_after ?: span, span);
}

static void prepare_take(struct thr_salvage *salvage, struct thr_disk_op_snapshot *record)
{
	struct thr_pool *pool = salvage->pool;
	u64 id = thr_op_arg(&record->op, 0), source = thr_op_arg(&record->op, 3);
	struct thr_snapshot other;

	if (id && id <= salvage->last_snapshot)
		raise_to(&pool->counters[THR_LAST_SNAPSHOT], id - 1);
	/* The deletion that freed the name may be lost. */
	if (thr_name_is_valid(record->name) && !thr_snapshot_by_name(pool, record->name, &other))
		*record->name = '\0';
	if (source && (thr_snapshot_get(pool, source, &other) ||
		       pool->row.nr_restores == THR_MAX_RESTORES)) {
		record->op.arg[3] = 0;
		abandon(salvage, source, id);
	}
}

/* The core refuses those that concern a snapshot which is lost, and changes nothing. */
static int apply_ops(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	u64 *counters = pool->counters;
	u64 segment = counters[THR_LAST_SEGMENT], overlay = counters[THR_LAST_OVERLAY];
	struct salvaged_op *kept;

	array_for_each(kept, salvage->ops) {
		const struct thr_disk_op *op = &kept->op.op;
		u64 value = thr_op_arg(op, 1);

		counters[THR_LAST_SEGMENT] = kept->last_segment;
		if (op->type == THR_OP_SNAPSHOT)
			prepare_take(salvage, &kept->op);
		if (op->type == THR_OP_OVERLAY && value && value < THR_MAX_ID / 2) {
			counters[THR_LAST_OVERLAY] = value - 1;
			raise_to(&overlay, value);
		}
		if (op->type == THR_OP_HOLE)
			holes_foresee(salvage, op);
		thr_op_apply(pool, op);
		if (op->type == THR_OP_SNAPSHOT)
			pool->seals.captured_at_newest = kept->captured;
		counters[THR_LAST_OVERLAY] = overlay;
	}
	counters[THR_LAST_SEGMENT] = segment;
	raise_to(&counters[THR_LAST_SNAPSHOT], salvage->last_snapshot);
	/* Ids only rise, and some that were given out may have left no trace. */
	if (salvage->repair->journal_gaps || salvage->repair->no_super)
		counters[THR_LAST_SNAPSHOT] += pool->journal.size;
	return thr_pool_failed(pool) ? -EIO : 0;
}

/*
 * A snapshot that has captures since it needs no pending work: that was done by
 * then, unless they were taken to keep a changed master.
 */
static bool is_doomed(struct thr_salvage *salvage, u64 id)
{
	if (id <= max(salvage->doomed_up_to, salvage->tainted_up_to))
		return true;
	return (id > salvage->pool->counters[THR_LAST_SPAN] || salvage->pool->seals.keeping) &&
	       (salvage->lost_redirects || (salvage->doomed_after && id > salvage->doomed_after));
}

static int end_restore(struct thr_pool *pool, unsigned int i)
{
	struct thr_restore *restores = pool->row.restores, ended = restores[i];

	/* The core ends the oldest. */
	memmove(restores + 1, restores, i * sizeof(*restores));
	*restores = ended;
	return thr_restore_advance(pool, U64_MAX, 0);
}

static int review_restores(struct thr_salvage *salvage, u64 done_before)
{
	struct thr_pool *pool = salvage->pool;
	struct thr_snapshot source;
	unsigned int i = 0;

	while (i < pool->row.nr_restores) {
		const struct thr_restore *restore = &pool->row.restores[i];

		if (restore->span < done_before) {
			/* Only the record of its end was lost. */
		} else if (is_doomed(salvage, restore->source) ||
			   thr_snapshot_get(pool, restore->source, &source)) {
			abandon(salvage, restore->source, restore->span);
		} else {
			i++;
			continue;
		}
		end_restore(pool, i);
	}
	return thr_pool_failed(pool) ? -EIO : 0;
}

static int review_snapshot(struct thr_salvage *salvage, const struct thr_snapshot *snapshot)
{
	struct thr_repair *repair = salvage->repair;
	struct thr_disk_op op = thr_op(THR_OP_DELETE, snapshot->id, false);

	if (snapshot->flags & THR_SNAPSHOT_HIDDEN)
		return thr_snapshot_drop_hidden(salvage->pool, snapshot->id);
	if (is_doomed(salvage, snapshot->id)) {
		*array_add(repair->deleted) = *snapshot;
	} else if (snapshot->overlay && salvage->lost_overlays) {
		*array_add(repair->reset) = snapshot->id;
		op.type = THR_OP_OVERLAY;
	} else {
		return 0;
	}
	return thr_op_apply(salvage->pool, &op);
}

/* Whatever died between the snapshots that are left is swept up once the pool is in use. */
static int request_sweeps(struct thr_pool *pool)
{
	struct thr_snapshot before = { .first_segment = 1 }, next;
	int r;

	if (!thr_index_entries(pool))
		return 0;
	for (;; before = next) {
		r = thr_snapshot_next(pool, before.id + 1, &next);
		if (r && r != -ENOENT)
			return r;
		if (before.id + 1 < (r ? pool->counters[THR_LAST_SNAPSHOT] + 1 : next.id) &&
		    put_key(pool, THR_KEY_DELETED, 0, before.id + 1, before.first_segment))
			return -EIO;
		if (r)
			return 0;
	}
}

static int review_snapshots(struct thr_salvage *salvage)
{
	struct thr_snapshot snapshot = {};
	int r;

	do {
		r = thr_snapshot_next(salvage->pool, snapshot.id + 1, &snapshot);
		if (r)
			return r == -ENOENT ? request_sweeps(salvage->pool) : r;
		r = review_snapshot(salvage, &snapshot);
	} while (!r);
	return r;
}

/* Overlays that no snapshot has are garbage. */
static int file_overlays(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_OVERLAY, 0, 0, 0);
	struct thr_snapshot snapshot = {};
	int r;

	for (; !(r = thr_tree_next_until(pool, &key, THR_KEY_OVERLAY, NULL, 0));
	     key = (struct thr_key){ key.head + 1 })
		if (put_key(pool, THR_KEY_GARBAGE, THR_GARBAGE_OVERLAY, thr_key_first(key), 0))
			return -EIO;
	while (r == -ENOENT && !thr_snapshot_next(pool, snapshot.id + 1, &snapshot))
		if (thr_tree_delete(pool, thr_key(THR_KEY_GARBAGE, THR_GARBAGE_OVERLAY,
						  snapshot.overlay, 0)))
			return -EIO;
	return r == -ENOENT ? 0 : r;
}

static int retire_before(struct thr_pool *pool, u64 span)
{
	struct thr_redirect *redirect;
	u64 location = 0;

	list_for_each_entry(redirect, &pool->row.log, list)
		if (redirect->span < span)
			location = redirect->source.location;
	return thr_redirect_retire(pool, location);
}

/* Without a superblock, a device is cold unless it is seen not to be: a table can undo that. */
static void guess_tiers(struct thr_salvage *salvage)
{
	unsigned long fast = BIT(salvage->pool->journal.home);
	struct thr_blocks_zone *zone;
	struct salvaged *own;
	unsigned int i;

	blocks_for_each(zone, &salvage->remains.nodes)
		fast |= BIT(thr_address_device(zone->number << THR_ZONE_SHIFT));
	segments_for_each(own, salvage)
		if (own->segment.blocks && thr_segment_region(own->segment.id) > THR_MAX_RANK)
			fast |= BIT(thr_address_device(own->segment.start));
	for (i = 0; i < salvage->pool->space.end; i++)
		if (!(fast & BIT(i)) && salvage->pool->space.devices[i].serial)
			salvage->pool->space.devices[i].flags = THR_DEVICE_COLD;
}

/* The master may be longer than the volume was, and a volume cannot shrink. */
static void guess_size(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	struct thr_entry entries[THR_SLOTS];
	const struct thr_snapshot *snapshot;
	const struct thr_record *record;
	struct salvaged_op *kept;
	struct salvaged *own;
	u64 sectors = 0;
	unsigned int slot;

	array_for_each(snapshot, salvage->snapshots)
		raise_to(&sectors, snapshot->sectors);
	array_for_each(kept, salvage->ops)
		if (kept->op.op.type == THR_OP_SNAPSHOT ||
		    (kept->op.op.type == THR_OP_HOLE &&
		     thr_chunks_to_sectors(pool, thr_op_arg(&kept->op.op, 0)) >= sectors))
			return;
	records_for_each(record, &salvage->remains, THR_KEY_HOLE)
		if (holes_is_record(salvage, record) &&
		    thr_chunks_to_sectors(pool, record->key.major) >= sectors)
			return;
	segments_for_each(own, salvage) {
		salvaged_list(own, entries);
		for_each_set_bit(slot, own->segment.live.bits, THR_SLOTS)
			if (thr_chunks_to_sectors(pool, entries[slot].chunk + 1) > sectors)
				return;
	}
	if (sectors && !pool->row.nr_restores)
		pool->sectors = sectors;
}

/* Does the whole journal leave work from before @span undone? */
static bool has_older_work(struct thr_salvage *salvage, u64 span)
{
	struct cursor *cursor = thr_zalloc(sizeof(*cursor));
	u64 oldest = thr_row_oldest(salvage->pool);

	seek(cursor, salvaged_from(salvage, THR_REGION_REDIRECT), THR_REGION_REDIRECT, 0);
	if (cursor->own)
		oldest = min(oldest, current_of(cursor)->span);
	free(cursor);
	return oldest < span && !salvage->doomed_up_to;
}

/* The pending work from before span *@settled was done, although its records may be lost. */
static int find_settled(struct thr_salvage *salvage, u64 *settled)
{
	struct thr_pool *pool = salvage->pool;
	int r = thr_snapshot_newest(pool, pool->counters[THR_LAST_SPAN], settled);

	/* Only keeping a changed master captures ahead of it. */
	if (!r && salvage->repair->no_super && has_older_work(salvage, *settled))
		pool->seals.keeping = *settled;
	if (pool->seals.keeping)
		*settled = 0;
	return r;
}

int rebuild_pool(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	u64 holes = pool->counters[THR_HOLES], settled;
	int r;

	if (salvage->repair->no_super) {
		guess_tiers(salvage);
		guess_size(salvage);
	}
	r = start_afresh(salvage) ?: write_tables(salvage) ?: write_index(salvage) ?:
	    holes_write(salvage, holes) ?: apply_ops(salvage) ?: find_settled(salvage, &settled);
	holes_settle(salvage);
	if (thr_witnesses_armed(pool))
		pool->features |= BIT(THR_FEATURE_WITNESSES);
	return r ?: review_restores(salvage, settled) ?:
	       merge(salvage, THR_REGION_REDIRECT, THR_REGION_REDIRECT, thr_redirect_add) ?:
	       retire_before(pool, settled) ?: seals_write(salvage) ?: review_snapshots(salvage) ?:
	       merge(salvage, THR_REGION_OVERLAY, THR_REGION_OVERLAY, thr_overlay_add) ?:
	       file_overlays(pool) ?: thr_pool_checkpoint(pool);
}

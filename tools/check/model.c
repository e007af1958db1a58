// SPDX-License-Identifier: GPL-2.0-only
/*
 * The segments of the model. Each entry is on disk twice: in its segment's list,
 * and in the index or an overlay. Either copy will do. An entry never changes,
 * so one that has died does no harm, and is swept up again later.
 */

#include "salvage.h"

static struct salvaged *salvaged_of(const struct rb_node *node)
{
	return rb_entry_safe(node, struct salvaged, node);
}

static bool salvaged_less(struct rb_node *one, const struct rb_node *other)
{
	return thr_by_segment(&salvaged_of(one)->segment.id, &salvaged_of(other)->segment.id) < 0;
}

struct salvaged *salvaged_from(struct thr_salvage *salvage, u64 id)
{
	struct salvaged *own = salvaged_of(salvage->segments.rb_node), *found = NULL;

	while (own) {
		bool before = thr_by_segment(&own->segment.id, &id) < 0;

		found = before ? found : own;
		own = salvaged_of(before ? own->node.rb_right : own->node.rb_left);
	}
	return found;
}

struct salvaged *salvaged_find(struct thr_salvage *salvage, u64 id)
{
	struct salvaged *own = salvaged_from(salvage, id);

	return own && own->segment.id == id ? own : NULL;
}

struct salvaged *salvaged_next(struct salvaged *own)
{
	return salvaged_of(rb_next(&own->node));
}

struct salvaged *salvaged_get(struct thr_salvage *salvage, u64 id)
{
	struct salvaged *own = salvaged_find(salvage, id);

	if (own)
		return own;
	own = thr_zalloc(sizeof(*own));
	own->segment.id = id;
	own->segment.first_span = U64_MAX;
	own->adrift = true;
	rb_add(&own->node, &salvage->segments, salvaged_less);
	return own;
}

void salvaged_add(struct salvaged *own, const struct thr_entry *entry)
{
	unsigned int slot = thr_location_slot(entry->location);
	struct thr_segment *segment = &own->segment;

	if (!test_bit(slot, own->listed.bits))
		*array_add(own->extra) = *entry;
	__set_bit(slot, own->listed.bits);
	__set_bit(slot, segment->live.bits);
	segment->first_span = segment->slots ? min(segment->first_span, entry->span) : entry->span;
	segment->slots = max(segment->slots, slot + 1);
	raise_to(&segment->last_span, entry->span);
	raise_to(&segment->last_keeper, entry->keeper);
}

void salvaged_list(const struct salvaged *own, struct thr_entry *entries)
{
	const struct thr_entry *entry;
	unsigned int index, row;

	for (index = 0; index < THR_PARTS; index++) {
		const struct thr_disk_rows *rows = own->parts[index];

		for (row = 0; rows && row < le16_to_cpu(rows->count); row++) {
			struct thr_entry listed;

			thr_rows_get(rows, row, THR_COLUMNS, &listed);
			entries[thr_location_slot(listed.location)] = listed;
		}
	}
	array_for_each(entry, own->extra)
		entries[thr_location_slot(entry->location)] = *entry;
}

void salvaged_cast_off(struct thr_salvage *salvage, struct salvaged *own)
{
	struct thr_segment *segment = &own->segment;

	if (!own->adrift && thr_space_contains(salvage->pool, segment->start, segment->blocks))
		thr_blocks_add(&salvage->suspect, segment->start, segment->blocks);
	own->adrift = true;
	segment->start = 0;
	segment->blocks = 0;
	segment->packed = false;
	segment->base = 0;
	segment->bytes = 0;
	segment->stored = (struct thr_mask){};
}

static bool is_segment(u64 id)
{
	return thr_segment_region(id) < THR_REGIONS && id >> THR_REGION_BITS &&
	       id >> THR_REGION_BITS < THR_MAX_ID;
}

static bool is_possible(struct thr_salvage *salvage, const struct thr_entry *entry)
{
	u64 id = thr_location_segment(entry->location);

	return is_segment(id) && entry->chunk < thr_volume_chunks(salvage->pool) &&
	       entry->span < THR_MAX_ID &&
	       (thr_segment_region(id) > THR_MAX_RANK ||
		(entry->floor < entry->keeper && entry->keeper <= entry->span));
}

static void load_segment(struct thr_salvage *salvage, const struct thr_record *record)
{
	struct thr_disk_segment disk = *(const struct thr_disk_segment *)record->value;
	u64 id = record->key.major;
	struct thr_segment segment;
	struct salvaged *own;
	bool placed;

	if (!is_segment(id) || thr_key_first(record->key) != thr_segment_region(id) ||
	    record->key.minor)
		return;
	placed = !thr_segment_decode(salvage->pool, id, &disk, &segment);
	if (!placed) {
		/* Its device may be gone, and the rest still holds. */
		disk.blocks = 0;
		disk.encoding = 0;
		disk.base = 0;
		disk.stored = (struct thr_disk_mask){};
		if (thr_segment_decode(salvage->pool, id, &disk, &segment)) {
			remains_lose(&salvage->remains, record->key);
			return;
		}
	}
	own = salvaged_get(salvage, id);
	own->segment = segment;
	own->recorded = true;
	own->adrift = !placed;
}

static void load_part(struct thr_salvage *salvage, const struct thr_record *record)
{
	const struct thr_disk_rows *rows = record->value;
	u64 id = record->key.major, index = record->key.minor;
	struct thr_entry entries[THR_PART_ROWS];
	unsigned int count = le16_to_cpu(rows->count), i;
	struct salvaged *own;

	if (thr_key_first(record->key) || index >= THR_PARTS)
		return;
	for (i = 0; i < count; i++) {
		thr_rows_get(rows, i, THR_COLUMNS, &entries[i]);
		if (!is_possible(salvage, &entries[i]) ||
		    thr_location_segment(entries[i].location) != id ||
		    thr_location_slot(entries[i].location) / THR_PART_ROWS != index) {
			remains_lose(&salvage->remains, record->key);
			return;
		}
	}

	own = salvaged_get(salvage, id);
	own->parts[index] = rows;
	for (i = 0; i < count; i++) {
		__set_bit(thr_location_slot(entries[i].location), own->listed.bits);
		if (!own->recorded && thr_segment_region(id) <= THR_MAX_RANK &&
		    snapshots_newest(salvage, entries[i].span) > entries[i].floor)
			salvaged_add(own, &entries[i]);
	}
}

static void take_indexed(struct thr_salvage *salvage, const struct thr_entry *entry)
{
	u64 id = thr_location_segment(entry->location), reader;
	struct thr_key key = thr_key(THR_KEY_SEGMENT, thr_segment_region(id), id, 0);
	struct salvaged *own = salvaged_find(salvage, id);

	if (!is_possible(salvage, entry) || thr_segment_region(id) > THR_MAX_RANK)
		return;
	reader = snapshots_newest(salvage, entry->span);
	if (reader >= entry->keeper ||
	    (own && test_bit(thr_location_slot(entry->location), own->segment.live.bits)) ||
	    (reader > entry->floor && remains_lack(&salvage->remains, key, key)))
		salvaged_add(salvaged_get(salvage, id), entry);
}

static void take_rows(struct thr_salvage *salvage, const struct thr_disk_rows *rows)
{
	struct thr_entry entry;
	unsigned int row;

	for (row = 0; row < le16_to_cpu(rows->count); row++) {
		thr_rows_get(rows, row, THR_COLUMNS, &entry);
		take_indexed(salvage, &entry);
	}
}

static void load_index(struct thr_salvage *salvage)
{
	struct remains *remains = &salvage->remains;
	const struct thr_record *record;
	union thr_any_block block;

	records_for_each(record, remains, THR_KEY_WINDOW)
		take_rows(salvage, record->value);
	records_for_each(record, remains, THR_KEY_FENCE) {
		if (thr_walk_read(&remains->walk, thr_pointer_load(record->value), THR_KIND_RUN,
				  &block))
			salvage->repair->lost_runs++;
		else
			take_rows(salvage, thr_run_rows(&block));
	}
}

static void load_overlays(struct thr_salvage *salvage)
{
	const struct thr_record *record;

	records_for_each(record, &salvage->remains, THR_KEY_OVERLAY) {
		struct thr_entry entry = thr_overlay_entry(record->key, record->value);
		u64 id = thr_location_segment(entry.location);

		if (is_possible(salvage, &entry) && thr_segment_region(id) == THR_REGION_OVERLAY)
			salvaged_add(salvaged_get(salvage, id), &entry);
		else
			remains_lose(&salvage->remains, record->key);
	}
}

static void load_packings(struct thr_salvage *salvage)
{
	const struct thr_record *record;
	struct salvaged *own;

	records_for_each(record, &salvage->remains, THR_KEY_PACKING) {
		own = salvaged_find(salvage, record->key.major);
		if (own && record->size == thr_mask_weight(&own->segment.stored) * sizeof(__le32))
			own->packing = record;
	}
	segments_for_each(own, salvage)
		if (own->segment.packed && (!own->packing || !own->packing->size))
			salvaged_cast_off(salvage, own);
}

/* Which of the blocks that no record owns may hold chunks, or be needed again? */
static void map_space(struct thr_salvage *salvage)
{
	const struct remains *remains = &salvage->remains;
	struct thr_blocks used = {}, owned = {};

	remains_used(remains, &used);
	remains_owned(remains, &owned);
	thr_blocks_merge(&owned, &remains->nodes, NULL);
	thr_blocks_merge(&salvage->suspect, &used, &owned);
	thr_blocks_merge(&salvage->busy, &owned, NULL);
	if (remains->lost.count)
		thr_blocks_merge(&salvage->busy, &used, NULL);
	salvage->search_all = remains_lack_type(remains, THR_KEY_ZONE);
	thr_blocks_empty(&used);
	thr_blocks_empty(&owned);
}

/* The superblock's counters are no bound on what is read: they follow from it. */
static void raise_counters(struct thr_salvage *salvage)
{
	u64 *counters = salvage->pool->counters;
	const struct thr_row *row = &salvage->pool->row;
	struct thr_entry entries[THR_SLOTS];
	const struct thr_snapshot *snapshot;
	struct salvaged *own;
	unsigned int slot;

	array_for_each(snapshot, salvage->snapshots) {
		raise_to(&counters[THR_LAST_SNAPSHOT], snapshot->id);
		raise_to(&counters[THR_LAST_SEGMENT],
			 min(snapshot->first_segment - 1, THR_MAX_ID / 2));
		raise_to(&counters[THR_LAST_OVERLAY], snapshot->overlay);
		raise_to(&counters[THR_SCRUB_BEGUN], snapshot->damaged_in);
	}
	if (row->nr_restores)
		raise_to(&counters[THR_LAST_SNAPSHOT], row->restores[row->nr_restores - 1].span);

	segments_for_each(own, salvage) {
		unsigned int region = thr_segment_region(own->segment.id);

		raise_to(&counters[THR_LAST_SEGMENT], own->segment.id >> THR_REGION_BITS);
		salvaged_list(own, entries);
		for_each_set_bit(slot, own->listed.bits, THR_SLOTS) {
			raise_to(&counters[region == THR_REGION_OVERLAY ? THR_LAST_OVERLAY :
					   THR_LAST_SNAPSHOT], entries[slot].span);
			if (region <= THR_MAX_RANK)
				raise_to(&counters[THR_LAST_SPAN], entries[slot].span);
		}
	}
}

/* Their cursors are lost, and they can start over: no write passes a pending restore. */
static void load_restores(struct thr_salvage *salvage)
{
	const struct thr_record *record;
	struct salvaged *own;

	records_for_each(record, &salvage->remains, THR_KEY_RESTORE) {
		u64 source = record->key.minor, chunks = 0;

		segments_for_each(own, salvage)
			if (own->segment.last_span >= source)
				chunks += thr_mask_weight(&own->segment.live);
		if (source)
			thr_restore_begin(salvage->pool, source, record->key.major,
					  min(chunks, thr_volume_chunks(salvage->pool)));
	}
}

void model_load(struct thr_salvage *salvage)
{
	u64 *counters = salvage->pool->counters;
	u64 snapshot = counters[THR_LAST_SNAPSHOT], overlay = counters[THR_LAST_OVERLAY];
	const struct thr_record *record;

	counters[THR_LAST_SNAPSHOT] = THR_MAX_ID / 2;
	counters[THR_LAST_OVERLAY] = THR_MAX_ID / 2;
	map_space(salvage);
	records_for_each(record, &salvage->remains, THR_KEY_SEGMENT)
		load_segment(salvage, record);
	if (salvage->repair->no_super)
		load_restores(salvage);
	snapshots_load(salvage);
	load_packings(salvage);
	records_for_each(record, &salvage->remains, THR_KEY_SLOTS)
		load_part(salvage, record);
	load_index(salvage);
	load_overlays(salvage);

	counters[THR_LAST_SNAPSHOT] = snapshot;
	counters[THR_LAST_OVERLAY] = overlay;
	raise_counters(salvage);
}

void model_free(struct thr_salvage *salvage)
{
	while (salvage->segments.rb_node) {
		struct salvaged *own = salvaged_of(salvage->segments.rb_node);

		rb_erase(&own->node, &salvage->segments);
		free(own->extra.at);
		free(own->rescued.at);
		free(own);
	}
	free(salvage->snapshots.at);
}

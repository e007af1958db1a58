// SPDX-License-Identifier: GPL-2.0-only
/*
 * The order of a check, and its audits of snapshots, overlays and restores.
 */

#include "audit.h"

static const char *const type_names[THR_KEY_TYPES] = {
	[THR_KEY_RANK] = "records of ranks",
	[THR_KEY_NAME] = "records of names",
	[THR_KEY_SPARSE] = "records of sparse segments",
	[THR_KEY_WINDOW] = "parts of the index's open window",
	[THR_KEY_SKETCH] = "sketches",
	[THR_KEY_PACKING] = "tables of packed segments",
	[THR_KEY_DEPENDS] = "records of dependent segments",
	[THR_KEY_RESTORE] = "records of restores",
};

bool audit_failed(struct audit *audit, int r)
{
	audit->check->faults += r < 0;
	return r < 0;
}

void audit_expect(struct audit *audit, struct thr_key key)
{
	enum thr_key_type type = thr_key_type(key);
	int r = thr_tree_get(audit->pool, key, NULL, 0);

	if (r == -ENOENT)
		fault(audit, "the %s lack (%llu, %#llx, %llu)", type_names[type],
		      thr_key_first(key), key.major, key.minor);
	else if (!audit_failed(audit, r))
		audit->expected[type]++;
}

void audit_count(struct audit *audit, const char *what, u64 recorded, u64 found)
{
	if (recorded != found)
		fault(audit, "the pool should have %llu %s, and has %llu", recorded, what, found);
}

void audit_bad_chunk(struct audit *audit, const struct thr_entry *entry)
{
	audit->check->bad_chunks++;
	if (audit->check->bad_chunk)
		audit->check->bad_chunk(audit->check, entry);
}

static struct audit *audit_of(struct thr_walk *walk)
{
	return container_of(walk, struct audit, walk);
}

static void note_node(struct thr_walk *walk, u64 address)
{
	audit_of(walk)->nodes++;
	audit_own(audit_of(walk), address, 1, "a node of the tree");
}

static void note_lost(struct thr_walk *walk, u64 address, unsigned int level,
		      struct thr_range range, const char *why)
{
	audit_of(walk)->tree_is_whole = false;
	fault(audit_of(walk), "the node at block %llu of device %u is damaged: %s",
	      thr_address_block(address), thr_address_device(address), why);
}

static bool note_garbage(struct audit *audit, struct thr_key key)
{
	const u64 *counters = audit->pool->counters;

	switch (thr_key_first(key)) {
	case THR_GARBAGE_RUN:
		*array_add(audit->runs) = key.major;
		return !key.minor && key.major <= counters[THR_LAST_RUN];
	case THR_GARBAGE_OVERLAY:
		*array_add(audit->overlays) = key.major;
		return !key.minor && key.major <= counters[THR_LAST_OVERLAY];
	case THR_GARBAGE_SEALS:
		*array_add(audit->owned_tables) = key.major;
		return !key.minor && key.major && key.major <= audit->pool->seals.table;
	case THR_GARBAGE_EXTENT:
		audit_own(audit, key.major, key.minor, "an extent of garbage");
		return true;
	default:
		return false;
	}
}

static void note_snapshot(struct audit *audit, const struct thr_record *record)
{
	struct thr_snapshot snapshot;

	if (!audit_failed(audit, thr_snapshot_decode(audit->pool, record->key.major, record->value,
						     &snapshot)))
		*array_add(audit->snapshots) = snapshot;
}

/* Returns whether the key is one that the record's type can have. */
static bool note(struct audit *audit, const struct thr_record *record)
{
	struct thr_key key = record->key;
	bool plain = !thr_key_first(key) && !key.minor;
	struct audited_segment *segment;

	switch (thr_key_type(key)) {
	case THR_KEY_ZONE:
	case THR_KEY_FULL:
		if (plain)
			audit_mask(audit, record);
		return plain;
	case THR_KEY_SNAPSHOT:
		if (plain)
			note_snapshot(audit, record);
		return plain;
	case THR_KEY_DELETED:
		*array_add(audit->deleted) = key.major;
		return !thr_key_first(key) && key.major &&
		       key.major <= audit->pool->counters[THR_LAST_SNAPSHOT] &&
		       !array_find(audit->snapshots, &key.major, thr_by_number);
	case THR_KEY_GARBAGE:
		return note_garbage(audit, key);
	case THR_KEY_SEGMENT:
		if (key.minor || thr_key_first(key) != thr_segment_region(key.major) ||
		    thr_key_first(key) >= THR_REGIONS || !(key.major >> THR_REGION_BITS) ||
		    key.major >> THR_REGION_BITS > audit->pool->counters[THR_LAST_SEGMENT])
			return false;
		segment = array_add(audit->segments);
		segment->id = key.major;
		return true;
	case THR_KEY_SLOTS:
		return !thr_key_first(key) && key.minor < THR_SLOTS / THR_PART_ROWS &&
		       array_find(audit->segments, &key.major, thr_by_segment);
	case THR_KEY_REVIEW:
		return plain;
	case THR_KEY_LOST:
	case THR_KEY_DOUBT:
	case THR_KEY_UNSEALED:
	case THR_KEY_SEALS:
		return audit_note_seals(audit, record);
	case THR_KEY_HOLE:
		if (!plain || key.major >= thr_volume_chunks(audit->pool))
			return false;
		*array_add(audit->holes) = key.major;
		return true;
	default:
		return true;
	}
}

static void note_record(struct thr_walk *walk, const struct thr_record *record)
{
	struct audit *audit = audit_of(walk);
	struct thr_key key = record->key;

	/* What follows a lost node may refer to what was in it. */
	if (!audit->tree_is_whole)
		return;
	if (thr_record_fits(record) && note(audit, record))
		audit->records[thr_key_type(key)]++;
	else
		fault(audit, "the record (%llu, %#llx, %llu) of type %u is malformed or stray",
		      thr_key_first(key), key.major, key.minor, thr_key_type(key));
}

static void audit_hidden(struct audit *audit, const struct thr_snapshot *snapshot)
{
	u64 dependent = 0;

	if (*snapshot->name || snapshot->overlay)
		fault(audit, "hidden snapshot %llu has a name or an overlay", snapshot->id);
	if (thr_dependent_next(audit->pool, snapshot->id, &dependent) &&
	    !thr_restore_needs(audit->pool, snapshot->id) &&
	    !thr_seals_need(audit->pool, snapshot->id))
		fault(audit, "nothing depends on hidden snapshot %llu", snapshot->id);
}

static void audit_name(struct audit *audit, const struct thr_snapshot *snapshot)
{
	u64 hash = xxh64(snapshot->name, strlen(snapshot->name), 0);
	struct thr_snapshot named;

	audit_expect(audit, thr_key(THR_KEY_NAME, 0, hash, snapshot->id));
	if (!thr_snapshot_by_name(audit->pool, snapshot->name, &named) && named.id != snapshot->id)
		fault(audit, "snapshots %llu and %llu have the same name", named.id, snapshot->id);
}

static void audit_snapshots(struct audit *audit)
{
	const u64 *counters = audit->pool->counters;
	u64 visible = 0, first_segment = 0, sectors = 1;
	const struct thr_snapshot *snapshot;

	array_for_each(snapshot, audit->snapshots) {
		if (snapshot->flags != thr_possible_flags(snapshot) ||
		    snapshot->sectors < sectors || snapshot->first_segment < first_segment ||
		    snapshot->first_segment > counters[THR_LAST_SEGMENT] + 1)
			fault(audit, "snapshot %llu does not fit in with the others", snapshot->id);
		first_segment = snapshot->first_segment;
		sectors = snapshot->sectors;

		audit_expect(audit, thr_key(THR_KEY_RANK, snapshot->rank, snapshot->id, 0));
		if (snapshot->placement)
			audit_expect(audit,
				     thr_key(THR_KEY_RANK, snapshot->placement, snapshot->id, 0));
		if (*snapshot->name)
			audit_name(audit, snapshot);
		if (snapshot->overlay)
			*array_add(audit->overlays) = snapshot->overlay;
		if (snapshot->flags & THR_SNAPSHOT_HIDDEN)
			audit_hidden(audit, snapshot);
		else
			visible++;
	}
	audit_count(audit, "snapshots", counters[THR_SNAPSHOTS], visible);
	if (counters[THR_LAST_SPAN] > counters[THR_LAST_SNAPSHOT])
		fault(audit, "the newest entry is from after the newest snapshot's span");
}

static void audit_overlay_record(struct audit *audit, struct thr_key key,
				 const struct thr_disk_overlay *disk)
{
	struct thr_entry entry = thr_overlay_entry(key, disk);

	if (!array_find(audit->overlays, &entry.span, thr_by_number))
		fault(audit, "overlay %llu belongs to nobody", entry.span);
	if (key.minor ||
	    thr_segment_region(thr_location_segment(entry.location)) != THR_REGION_OVERLAY ||
	    !audit_reference(audit, &entry))
		fault(audit, "chunk %llu of overlay %llu has no live slot", entry.chunk,
		      entry.span);
}

static void audit_overlays(struct audit *audit)
{
	struct thr_key key = thr_key(THR_KEY_OVERLAY, 0, 0, 0);
	struct thr_disk_overlay disk;
	size_t i;

	array_sort(audit->overlays, thr_by_number);
	for (i = 1; i < audit->overlays.count; i++)
		if (audit->overlays.at[i] == audit->overlays.at[i - 1])
			fault(audit, "overlay %llu has two owners", audit->overlays.at[i]);

	for (i = 0; i < audit->records[THR_KEY_OVERLAY]; i++, key.minor++)
		if (!audit_failed(audit, thr_tree_next_until(audit->pool, &key, THR_KEY_OVERLAY,
							     &disk, sizeof(disk))))
			audit_overlay_record(audit, key, &disk);
}

static void audit_pending_work(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	u64 oldest = thr_row_oldest(pool), end;
	unsigned int i;

	for (i = 0; i < pool->row.nr_restores; i++) {
		const struct thr_restore *restore = &pool->row.restores[i];

		audit_expect(audit, thr_key(THR_KEY_RESTORE, 0, restore->span, restore->source));
		if (!array_find(audit->snapshots, &restore->source, thr_by_number))
			fault(audit, "snapshot %llu is gone, and is still being restored",
			      restore->source);
	}
	/* Keeping a changed master captures ahead of that work, and then drops it. */
	if (oldest != U64_MAX && !pool->seals.keeping &&
	    !thr_snapshot_span_end(pool, oldest, &end) && end <= pool->counters[THR_LAST_SPAN])
		fault(audit, "snapshot %llu has captures although older work is pending", end);
}

static void audit_all(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	unsigned int type;

	thr_walk_tree(&audit->walk, pool->tree.root);
	if (!audit->tree_is_whole)
		return;

	audit_count(audit, "nodes", pool->counters[THR_TREE_BLOCKS], audit->nodes);
	audit_snapshots(audit);
	audit_pending_work(audit);
	audit_segments(audit);
	audit_overlays(audit);
	audit_index(audit);
	audit_unreferenced(audit);
	audit_seals(audit);
	audit_holes(audit);
	audit_space(audit);
	for (type = 0; type < THR_KEY_TYPES; type++)
		if (type_names[type])
			audit_count(audit, type_names[type], audit->expected[type],
				    audit->records[type]);
	if (audit->check->thorough)
		audit_data(audit);
}

int thr_check(struct thr_pool *pool, struct thr_check *check)
{
	struct thr_check quick = {};
	struct audit audit = {
		.walk = { pool, .node = note_node, .record = note_record, .lost = note_lost },
		.pool = pool,
		.check = check ?: &quick,
		.tree_is_whole = true,
	};
	u64 damaged;
	int r;

	check = audit.check;
	*check = (struct thr_check){ check->thorough, check->bad_chunk, check->progress };
	mutex_lock(&pool->work_lock);
	thr_pool_lock_all(pool);
	r = pool->dirty || thr_pool_failed(pool) ? thr_pool_checkpoint(pool) : 0;
	damaged = pool->counters[THR_DAMAGED];
	if (!r)
		audit_all(&audit);
	pool->counters[THR_DAMAGED] = damaged;
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);

	thr_blocks_empty(&audit.recorded);
	thr_blocks_empty(&audit.owned);
	thr_blocks_empty(&audit.full);
	free(audit.snapshots.at);
	free(audit.segments.at);
	free(audit.deleted.at);
	free(audit.overlays.at);
	free(audit.runs.at);
	free(audit.holes.at);
	free(audit.tables.at);
	free(audit.owned_tables.at);
	return r ?: check->faults || check->bad_chunks ? -EILSEQ : 0;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The tables of seals and their owners, the lost captures and the doubts, against
 * what the superblock says of them. Whether a seal is right is for victims.c.
 */

#include "audit.h"

static bool note_lost(struct audit *audit, u64 location)
{
	u64 id = thr_location_segment(location);
	struct thr_segment segment;

	if (thr_segment_region(id) > THR_MAX_RANK)
		return false;
	if (!array_find(audit->segments, &id, thr_by_segment) ||
	    (!thr_segment_get(audit->pool, id, &segment) &&
	     !test_bit(thr_location_slot(location), segment.live.bits)))
		fault(audit, "slot %u of segment %#llx is recorded as lost, and is not live",
		      thr_location_slot(location), id);
	return true;
}

static bool note_doubt(struct audit *audit, u64 last, const struct thr_disk_doubt *disk)
{
	struct thr_doubt doubt = {
		last, le64_to_cpu(disk->table), le64_to_cpu(disk->last_segment)
	};

	if (!last || doubt.table > audit->pool->seals.table ||
	    doubt.last_segment < audit->doubt.last_segment ||
	    doubt.last_segment > audit->pool->counters[THR_LAST_SEGMENT])
		return false;
	if (doubt.table)
		*array_add(audit->owned_tables) = doubt.table;
	audit->doubt = doubt;
	return true;
}

static bool note_page(struct audit *audit, const struct thr_record *record)
{
	const struct thr_seals *seals = &audit->pool->seals;
	u64 table = thr_key_first(record->key), page = record->key.major, count, inside;
	bool is_current = seals->base && table == seals->table;
	u64 end = is_current ? seals->frontier : thr_volume_chunks(audit->pool);
	const struct thr_disk_page *disk = record->value;
	__le64 value;

	if (page >= DIV_ROUND_UP(end, THR_PAGE_SEALS))
		return false;
	if (!audit->tables.count || audit->tables.at[audit->tables.count - 1] != table)
		*array_add(audit->tables) = table;

	if (thr_key_type(record->key) == THR_KEY_SEALS) {
		inside = min_t(u64, end - page * THR_PAGE_SEALS, THR_PAGE_SEALS);
		return !memchr_inv((const u8 *)disk + inside * sizeof(__le32), 0,
				   (THR_PAGE_SEALS - inside) * sizeof(__le32));
	}
	memcpy(&value, record->value, sizeof(value));
	count = le64_to_cpu(value);
	audit->unsealed += is_current ? count : 0;
	return count && count <= THR_PAGE_SEALS;
}

bool audit_note_seals(struct audit *audit, const struct thr_record *record)
{
	struct thr_key key = record->key;

	if (key.minor)
		return false;
	if (thr_key_type(key) == THR_KEY_LOST)
		return !thr_key_first(key) && note_lost(audit, key.major);
	if (thr_key_type(key) == THR_KEY_DOUBT)
		return !thr_key_first(key) && note_doubt(audit, key.major, record->value);
	return note_page(audit, record);
}

static void audit_features(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	const struct thr_seals *seals = &pool->seals;

	if (!(pool->features & BIT(THR_FEATURE_WITNESSES)) && thr_witnesses_armed(pool))
		fault(audit, "the pool has witnesses, and lacks their feature bit");
	if (!(pool->features & BIT(THR_FEATURE_SEALS)) &&
	    (pool->settings[THR_SET_SEAL] || seals->table || seals->lost || seals->doubted ||
	     seals->keeping))
		fault(audit, "the pool has seals, and lacks their feature bit");
}

static void audit_current(struct audit *audit)
{
	const struct thr_seals *seals = &audit->pool->seals;

	if (seals->base && (!array_find(audit->snapshots, &seals->base, thr_by_number) ||
			    !array_find(audit->snapshots, &seals->target, thr_by_number)))
		fault(audit, "the seals describe a snapshot that is gone: %llu or %llu",
		      seals->base, seals->target);
	if ((seals->cursor && seals->base == seals->target) || (seals->frontier && !seals->base) ||
	    seals->captured_at_base > seals->captured_at_newest ||
	    seals->captured_at_newest > audit->pool->counters[THR_CAPTURED])
		fault(audit, "the superblock's figures of the seals contradict each other");
	audit_count(audit, "unsealed chunks", seals->unsealed, audit->unsealed);
}

static void audit_owners(struct audit *audit)
{
	const u64 *table;
	size_t i;

	if (audit->pool->seals.base)
		*array_add(audit->owned_tables) = audit->pool->seals.table;
	array_sort(audit->owned_tables, thr_by_number);
	for (i = 1; i < audit->owned_tables.count; i++)
		if (audit->owned_tables.at[i] == audit->owned_tables.at[i - 1])
			fault(audit, "table %llu of seals has two owners",
			      audit->owned_tables.at[i]);
	array_for_each(table, audit->tables)
		if (!array_find(audit->owned_tables, table, thr_by_number))
			fault(audit, "table %llu of seals belongs to nobody", *table);
}

static void audit_doubts(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	unsigned int region;

	if (pool->seals.doubted != audit->doubt.last)
		fault(audit,
		      "the master was last kept after snapshot %llu, and its record says %llu",
		      pool->seals.doubted, audit->doubt.last);
	/* A capture in it would pass for one from before the change. */
	for (region = 0; region <= THR_MAX_RANK; region++) {
		u64 id = pool->regions[region].open.id;

		if (id && id >> THR_REGION_BITS <= audit->doubt.last_segment)
			fault(audit, "segment %#llx is from before the master was kept, and open",
			      id);
	}
}

/* Returns how many more of a page's chunks want a seal than its record says. */
static int count_overlooked(struct thr_pool *pool, u64 page)
{
	u64 chunk = page * THR_PAGE_SEALS, end = min(chunk + THR_PAGE_SEALS, pool->seals.frontier);
	struct thr_key key = thr_key(THR_KEY_UNSEALED, pool->seals.table, page, 0);
	struct thr_source source;
	__le64 recorded = 0;
	u64 wanting = 0;
	__le32 *seal;
	int r = thr_tree_get(pool, key, &recorded, sizeof(recorded));

	for (r = r == -ENOENT ? 0 : r; !r && chunk < end; chunk++) {
		r = thr_seal_get(pool, pool->seals.table, chunk, &seal);
		if (r || *seal)
			continue;
		r = thr_seal_source(pool, chunk, &source);
		wanting += !r && !source.location;
	}
	return r ?: (int)(wanting - min(wanting, le64_to_cpu(recorded)));
}

static void audit_coverage(struct audit *audit)
{
	u64 page;
	int r = 0;

	for (page = 0; !r && page * THR_PAGE_SEALS < audit->pool->seals.frontier; page++)
		r = count_overlooked(audit->pool, page);
	if (!audit_failed(audit, r) && r)
		fault(audit, "%d chunks of page %llu have no seal, and would never get one", r,
		      page - 1);
}

void audit_seals(struct audit *audit)
{
	audit_features(audit);
	audit_current(audit);
	audit_owners(audit);
	audit_doubts(audit);
	audit_count(audit, "lost captures", audit->pool->seals.lost, audit->records[THR_KEY_LOST]);
	if (audit->check->thorough && audit->pool->seals.base)
		audit_coverage(audit);
}

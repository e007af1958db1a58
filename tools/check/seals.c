// SPDX-License-Identifier: GPL-2.0-only
/*
 * Carries the lost captures and the doubts into the new tree. Each of them makes
 * some read fail, so where one may be missing, the snapshots that it could concern
 * must go. Tables get new numbers, and those without an owner are left behind.
 */

#include "salvage.h"

static struct thr_key lost_key(u64 location)
{
	return thr_key(THR_KEY_LOST, 0, location, 0);
}

static bool is_plain(struct thr_key key)
{
	return !thr_key_first(key) && !key.minor;
}

static void assess_lost(struct thr_salvage *salvage)
{
	const struct remains *remains = &salvage->remains;
	struct thr_entry entries[THR_SLOTS];
	struct salvaged *own;
	unsigned int slot;

	if (remains_of_type(remains, THR_KEY_LOST).left >= salvage->pool->seals.lost)
		return;
	segments_for_each(own, salvage) {
		if (thr_segment_region(own->segment.id) > THR_MAX_RANK)
			continue;
		salvaged_list(own, entries);
		for_each_set_bit(slot, own->segment.live.bits, THR_SLOTS) {
			struct thr_key key = lost_key(entries[slot].location);

			if (remains_lack(remains, key, key))
				raise_to(&salvage->tainted_up_to, entries[slot].span);
		}
	}
}

/* Returns whether it is well formed, and can follow the one in @doubt, which it replaces. */
static bool next_doubt(const struct thr_record *record, struct thr_doubt *doubt)
{
	const struct thr_disk_doubt *disk = record->value;
	u64 last = record->key.major, last_segment = le64_to_cpu(disk->last_segment);

	if (!is_plain(record->key) || !last || last >= THR_MAX_ID / 2 ||
	    last_segment >= THR_MAX_ID / 2 || last_segment < doubt->last_segment)
		return false;
	*doubt = (struct thr_doubt){ last, le64_to_cpu(disk->table), last_segment };
	return true;
}

static bool lacks_doubts(struct thr_salvage *salvage, u64 first, u64 last)
{
	return first <= last && remains_lack(&salvage->remains, thr_key(THR_KEY_DOUBT, 0, first, 0),
					     thr_key(THR_KEY_DOUBT, 0, last, 0));
}

/* Would it pass a capture from after the change for one from before? */
static bool vouches_too_far(struct thr_pool *pool, const struct thr_doubt *doubt)
{
	unsigned int region;

	for (region = 0; region <= THR_MAX_RANK; region++) {
		u64 id = pool->regions[region].open.id;

		if (id && id >> THR_REGION_BITS <= doubt->last_segment)
			return true;
	}
	return doubt->last_segment > pool->counters[THR_LAST_SEGMENT];
}

static void assess_doubts(struct thr_salvage *salvage)
{
	u64 *counters = salvage->pool->counters, doubted = salvage->pool->seals.doubted;
	const struct thr_record *record;
	struct thr_doubt doubt = {};

	records_for_each(record, &salvage->remains, THR_KEY_DOUBT) {
		u64 first = doubt.last + 1;

		if (!next_doubt(record, &doubt))
			raise_to(&salvage->tainted_up_to, min(record->key.major, doubted));
		else if (vouches_too_far(salvage->pool, &doubt) && !salvage->repair->no_super)
			raise_to(&salvage->tainted_up_to, doubt.last);
		else if (lacks_doubts(salvage, first, doubt.last - 1))
			raise_to(&salvage->tainted_up_to, doubt.last - 1);
	}
	if (doubt.last < doubted)
		raise_to(&salvage->tainted_up_to, doubted);

	/* Or a new snapshot or capture would pass for one from before the change. */
	raise_to(&counters[THR_LAST_SNAPSHOT], doubt.last);
	raise_to(&counters[THR_LAST_SEGMENT], doubt.last_segment);
}

void seals_assess(struct thr_salvage *salvage)
{
	assess_lost(salvage);
	assess_doubts(salvage);
}

static int write_lost(struct thr_salvage *salvage)
{
	const struct thr_record *record;
	int r = 0;

	salvage->pool->seals.lost = 0;
	records_for_each(record, &salvage->remains, THR_KEY_LOST) {
		u64 location = record->key.major, id = thr_location_segment(location);
		const struct salvaged *own = salvaged_find(salvage, id);

		if (!r && is_plain(record->key) && own && thr_segment_region(id) <= THR_MAX_RANK &&
		    test_bit(thr_location_slot(location), own->segment.live.bits))
			r = thr_lost_add(salvage->pool, location);
	}
	return r;
}

bool seals_take_page(struct thr_salvage *salvage, struct thr_record *record, u64 table, u64 end,
		     __le32 *seals)
{
	u64 page = record->key.major;

	if (thr_key_first(record->key) != table || record->key.minor || !record->value ||
	    page >= DIV_ROUND_UP(end, THR_PAGE_SEALS))
		return false;
	memset(seals, 0, sizeof(struct thr_disk_page));
	memcpy(seals, record->value,
	       min_t(u64, end - page * THR_PAGE_SEALS, THR_PAGE_SEALS) * sizeof(*seals));
	free((void *)record->value);
	record->value = NULL;
	return true;
}

static int copy_table(struct thr_salvage *salvage, u64 from, u64 to)
{
	struct thr_pool *pool = salvage->pool;
	__le32 seals[THR_PAGE_SEALS];
	struct thr_record *record;
	int r = 0;

	records_for_each(record, &salvage->remains, THR_KEY_SEALS)
		if (!r && seals_take_page(salvage, record, from, thr_volume_chunks(pool), seals))
			r = thr_tree_put(pool, thr_key(THR_KEY_SEALS, to, record->key.major, 0),
					 seals, sizeof(seals));
	return r;
}

/* A page that is lost needs no mark: for these snapshots, no seal is a broken one. */
static int write_doubts(struct thr_salvage *salvage, u64 current_table)
{
	struct thr_pool *pool = salvage->pool;
	const struct thr_record *record;
	struct thr_doubt doubt = {};
	int r = 0;

	pool->seals.table = 0;
	records_for_each(record, &salvage->remains, THR_KEY_DOUBT) {
		struct thr_disk_doubt disk = {};

		if (r || !next_doubt(record, &doubt))
			continue;
		disk.last_segment = cpu_to_le64(doubt.last_segment);
		if (doubt.table && doubt.table != current_table) {
			disk.table = cpu_to_le64(++pool->seals.table);
			r = copy_table(salvage, doubt.table, pool->seals.table);
		}
		r = r ?: thr_tree_put(pool, record->key, &disk, sizeof(disk));
	}
	pool->seals.doubted = doubt.last;
	return r;
}

static bool has_owner(const struct remains *remains, u64 table)
{
	const struct thr_record *record;

	records_for_each(record, remains, THR_KEY_DOUBT)
		if (le64_to_cpu(((const struct thr_disk_doubt *)record->value)->table) == table)
			return true;
	records_for_each(record, remains, THR_KEY_GARBAGE)
		if (thr_key_first(record->key) == THR_GARBAGE_SEALS && record->key.major == table)
			return true;
	return false;
}

/* Or 0. Without a superblock it is the newest, unless that has another owner. */
static u64 find_current(struct thr_salvage *salvage)
{
	const struct thr_seals *seals = &salvage->pool->seals;
	const struct thr_record *record;
	u64 newest = 0;

	if (!salvage->repair->no_super)
		return seals->base ? seals->table : 0;
	records_for_each(record, &salvage->remains, THR_KEY_SEALS)
		newest = thr_key_first(record->key);
	return has_owner(&salvage->remains, newest) ? 0 : newest;
}

int seals_write(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	struct thr_seals *seals = &pool->seals;
	u64 table = find_current(salvage);
	int r = write_lost(salvage) ?: write_doubts(salvage, table) ?: table_write(salvage, table);

	/* The default would throw the table away. */
	if (salvage->repair->no_super && (table || seals->table))
		pool->settings[THR_SET_SEAL] = true;
	if (pool->settings[THR_SET_SEAL] || seals->table || seals->lost || seals->doubted ||
	    seals->keeping)
		pool->features |= BIT(THR_FEATURE_SEALS);
	seals->captured_at_newest = min(seals->captured_at_newest, pool->counters[THR_CAPTURED]);
	seals->captured_at_base = min(seals->captured_at_base, seals->captured_at_newest);
	return r;
}

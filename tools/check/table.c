// SPDX-License-Identifier: GPL-2.0-only
/*
 * Carries the current table of seals into the new tree. A chunk that ends up without
 * a seal is sealed anew from the master, so a seal that may be broken has to stay,
 * or to leave its capture recorded as lost.
 *
 * Without room, only the broken seals stay. If the snapshot that the table describes
 * is not known or may have lost entries, the table goes to the newest that is whole.
 */

#include "salvage.h"

struct carrier {
	struct thr_salvage *salvage;
	struct thr_pool *pool;
	u64 base, target, cursor;	/* as they were; 0 if that is not known */
	bool rebased;
	bool entries_are_whole;		/* of the snapshot that it described */
	u64 since;			/* which was no older than this span */
	DECLARE_ARRAY(captures, struct thr_entry);	/* by chunk, if it is rebased */
	DECLARE_ARRAY(unexplained, u64);		/* chunks whose seal fits no version */
};

static bool fits(u64 csum, u32 seal)
{
	return csum != THR_CSUM_LOST && thr_seal_of(csum) == seal;
}

/* THR_CSUM_LOST if it was not given, or cannot be read. */
static u64 master_csum(struct thr_salvage *salvage, u64 chunk)
{
	return place_read(salvage, place_in_master(salvage, chunk)) ?
	       thr_checksum(salvage->chunk, thr_chunk_size(salvage->pool)) : THR_CSUM_LOST;
}

static int condemn(struct thr_pool *pool, u64 location, u64 csum, u32 seal)
{
	return csum == THR_CSUM_LOST || fits(csum, seal) ? 0 : thr_lost_add(pool, location);
}

/* These two return whether a seal stays, as 1 or 0. */
static int thin_out(struct carrier *carrier, u64 chunk, u32 seal)
{
	struct thr_source source;
	int r = thr_seal_source(carrier->pool, chunk, &source);

	if (r || source.location)
		return r ?: condemn(carrier->pool, source.location, source.csum, seal);
	return carrier->salvage->disks.master && !fits(master_csum(carrier->salvage, chunk), seal);
}

static struct thr_cursor captures_of(struct carrier *carrier, u64 chunk)
{
	size_t first = array_bisect(carrier->captures, &chunk, thr_by_number), end = first;

	while (end < carrier->captures.count && carrier->captures.at[end].chunk == chunk)
		end++;
	return (struct thr_cursor){ end > first ? &carrier->captures.at[first] : NULL, end - first,
				    sizeof(struct thr_entry) };
}

static int rebase(struct carrier *carrier, u64 chunk, u32 seal)
{
	u64 was = chunk < carrier->cursor ? carrier->target : carrier->base;
	struct thr_pool *pool = carrier->pool;
	struct thr_cursor captures = captures_of(carrier, chunk);
	struct thr_source source = {};
	const struct thr_entry *entry;
	bool explained = false, holds;
	int r = pool->seals.base ? thr_seal_source(pool, chunk, &source) : 0;

	holds = fits(source.location ? source.csum : master_csum(carrier->salvage, chunk), seal);
	while ((entry = thr_cursor_next(&captures))) {
		/* That much an entry says by itself, whichever others are lost. */
		if (!r && entry->keeper <= was && was <= entry->span)
			r = condemn(pool, entry->location, entry->csum, seal);
		if (fits(entry->csum, seal))
			explained = true;
		else if (holds && entry->span < pool->seals.base)
			raise_to(&carrier->since, entry->span + 1);
	}
	if (r || holds)
		return r ?: 1;
	if (explained || (source.location && fits(master_csum(carrier->salvage, chunk), seal)))
		return 0;

	/* It may be that of a capture whose entry is lost, and would raise a false alarm. */
	if (!carrier->entries_are_whole) {
		carrier->salvage->repair->seals_lost = true;
		return 0;
	}
	*array_add(carrier->unexplained) = chunk;
	return 1;
}

/* The master had changed, and nothing says whether before one of these captures or after. */
static int condemn_unexplained(struct carrier *carrier)
{
	const struct thr_entry *entry;
	const u64 *chunk;
	int r = 0;

	array_for_each(chunk, carrier->unexplained) {
		struct thr_cursor captures = captures_of(carrier, *chunk);

		while (!r && (entry = thr_cursor_next(&captures)))
			if (entry->span >= carrier->since)
				r = thr_lost_add(carrier->pool, entry->location);
	}
	return r;
}

static int sift_page(struct carrier *carrier, u64 page, __le32 *seals)
{
	bool thin = carrier->salvage->repair->seals_dropped;
	int i, kept = 0;

	for (i = 0; i < THR_PAGE_SEALS; i++) {
		u64 chunk = page * THR_PAGE_SEALS + i;
		u32 seal = le32_to_cpu(seals[i]);
		int r = !!seal;

		if (r > 0 && carrier->rebased)
			r = rebase(carrier, chunk, seal);
		if (!carrier->pool->seals.base)
			r = min(r, 0);
		if (r > 0 && thin)
			r = thin_out(carrier, chunk, seal);
		if (r < 0)
			return r;
		seals[i] = cpu_to_le32(r ? seal : 0);
		kept += r;
	}
	return kept;
}

static int mark_unsealed(struct thr_pool *pool, u64 page, u64 count)
{
	__le64 value = cpu_to_le64(count);

	pool->seals.unsealed += count;
	return count ? thr_tree_put(pool, thr_key(THR_KEY_UNSEALED, pool->seals.table, page, 0),
				    &value, sizeof(value)) : 0;
}

/* Moves the frontier past it, and up to @end. The pages that it skips want all their seals. */
static int write_page(struct thr_pool *pool, u64 page, const __le32 *seals, u64 end)
{
	u64 first = page * THR_PAGE_SEALS, wanting = 0, chunk;
	struct thr_source source;
	int r = 0;

	for (chunk = pool->seals.frontier; !r && chunk < first; chunk += THR_PAGE_SEALS)
		r = mark_unsealed(pool, thr_seal_page_of(chunk), THR_PAGE_SEALS);
	pool->seals.frontier = min(first + THR_PAGE_SEALS, end);
	for (chunk = first; !r && chunk < pool->seals.frontier; chunk++) {
		if (seals[chunk - first])
			continue;
		r = thr_seal_source(pool, chunk, &source);
		wanting += !r && !source.location;
	}
	return r ?: mark_unsealed(pool, page, wanting) ?:
	       thr_tree_put(pool, thr_key(THR_KEY_SEALS, pool->seals.table, page, 0), seals,
			    sizeof(struct thr_disk_page));
}

static int write_pages(struct carrier *carrier, u64 table, u64 end)
{
	struct thr_salvage *salvage = carrier->salvage;
	__le32 seals[THR_PAGE_SEALS];
	struct thr_record *record;

	records_for_each(record, &salvage->remains, THR_KEY_SEALS) {
		int r = 0;

		if (seals_take_page(salvage, record, table, end, seals))
			r = sift_page(carrier, record->key.major, seals);
		if (r > 0)
			r = write_page(carrier->pool, record->key.major, seals, end);
		if (r)
			return r;
	}
	return 0;
}

static void list_captures(struct carrier *carrier)
{
	struct thr_entry entries[THR_SLOTS];
	struct salvaged *own;
	unsigned int slot;

	segments_for_each(own, carrier->salvage) {
		if (thr_segment_region(own->segment.id) > THR_MAX_RANK)
			continue;
		salvaged_list(own, entries);
		for_each_set_bit(slot, own->segment.live.bits, THR_SLOTS) {
			struct thr_entry *capture = array_add(carrier->captures);

			*capture = entries[slot];
		}
	}
	array_sort(carrier->captures, thr_by_number);
}

static bool is_whole(struct thr_salvage *salvage, u64 id)
{
	struct thr_snapshot snapshot;

	return id > salvage->doomed_up_to && !thr_snapshot_get(salvage->pool, id, &snapshot);
}

/* As in the core, a table describes no snapshot that pending work comes before. */
static int choose_base(struct carrier *carrier)
{
	struct thr_salvage *salvage = carrier->salvage;
	struct thr_pool *pool = carrier->pool;
	u64 id = min(thr_row_oldest(pool), pool->counters[THR_LAST_SNAPSHOT]);
	int r = thr_snapshot_newest(pool, id, &id);
	const struct thr_entry *entry;

	pool->seals.base = is_whole(salvage, id) ? id : 0;
	pool->seals.target = pool->seals.base;
	salvage->repair->seals_lost |= !pool->seals.base;
	carrier->entries_are_whole = salvage->repair->no_super && !salvage->doomed_up_to;
	list_captures(carrier);

	/* The core keeps room for each capture since. */
	pool->seals.captured_at_base = pool->counters[THR_CAPTURED];
	array_for_each(entry, carrier->captures)
		pool->seals.captured_at_base -= entry->span >= id && pool->seals.captured_at_base;
	return r;
}

int table_write(struct thr_salvage *salvage, u64 table)
{
	struct thr_pool *pool = salvage->pool;
	struct thr_seals *seals = &pool->seals;
	struct carrier carrier = { salvage, pool, seals->base, seals->target, seals->cursor };
	u64 end = salvage->repair->no_super ? thr_volume_chunks(pool) : seals->frontier;
	int r;

	salvage->repair->seals_lost =
		table && end &&
		remains_lack(&salvage->remains, thr_key(THR_KEY_SEALS, table, 0, 0),
			     thr_key(THR_KEY_SEALS, table, thr_seal_page_of(end - 1), 0));
	carrier.rebased = table && !(is_whole(salvage, seals->base) &&
				     is_whole(salvage, seals->target));
	r = carrier.rebased ? choose_base(&carrier) : 0;

	seals->table += !!seals->base;
	seals->frontier = 0;
	seals->unsealed = 0;
	if (seals->base == seals->target)
		seals->cursor = 0;
	if (!r && table)
		r = write_pages(&carrier, table, end) ?: condemn_unexplained(&carrier);
	free(carrier.captures.at);
	free(carrier.unexplained.at);
	return r;
}

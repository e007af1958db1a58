// SPDX-License-Identifier: GPL-2.0-only
/*
 * The tables of seals, and what they say of a chunk that a snapshot reads.
 *
 * The current table has the checksums of one snapshot's chunks. They hold for
 * every snapshot that has a chunk in the same place, be that the master or a
 * capture. So a write need neither read nor change a seal: its capture has a
 * checksum of its own, and the two are compared when somebody reads it.
 *
 * When a changed master is kept, that table stays with the snapshots of the time.
 * For those, a chunk without a seal counts as lost.
 */

#include "pool.h"

bool thr_seals_load(struct thr_pool *pool, const struct thr_disk_seals *disk)
{
	u64 last = pool->counters[THR_LAST_SNAPSHOT], chunks = thr_volume_chunks(pool);
	struct thr_seals *seals = &pool->seals;

	thr_seals_reset(pool);
	seals->table = le64_to_cpu(disk->table);
	seals->base = le64_to_cpu(disk->base);
	seals->target = le64_to_cpu(disk->target);
	seals->cursor = le64_to_cpu(disk->cursor);
	seals->frontier = le64_to_cpu(disk->frontier);
	seals->unsealed = le64_to_cpu(disk->unsealed);
	seals->captured_at_newest = le64_to_cpu(disk->captured_at_newest);
	seals->captured_at_base = le64_to_cpu(disk->captured_at_base);
	seals->lost = le64_to_cpu(disk->lost);
	seals->doubted = le64_to_cpu(disk->doubted);
	seals->keeping = le64_to_cpu(disk->keeping);

	return seals->table < THR_MAX_ID && (seals->table || !seals->base) &&
	       !seals->base == !seals->target && seals->base <= last && seals->target <= last &&
	       seals->cursor <= chunks && seals->frontier <= chunks && seals->doubted <= last &&
	       seals->keeping <= last + 1;
}

void thr_seals_store(struct thr_pool *pool, struct thr_disk_seals *disk)
{
	const struct thr_seals *seals = &pool->seals;

	*disk = (struct thr_disk_seals){
		.table = cpu_to_le64(seals->table),
		.base = cpu_to_le64(seals->base),
		.target = cpu_to_le64(seals->target),
		.cursor = cpu_to_le64(seals->cursor),
		.frontier = cpu_to_le64(seals->frontier),
		.unsealed = cpu_to_le64(seals->unsealed),
		.captured_at_newest = cpu_to_le64(seals->captured_at_newest),
		.captured_at_base = cpu_to_le64(seals->captured_at_base),
		.lost = cpu_to_le64(seals->lost),
		.doubted = cpu_to_le64(seals->doubted),
		.keeping = cpu_to_le64(seals->keeping),
	};
}

void thr_seals_reset(struct thr_pool *pool)
{
	memset(&pool->seals, 0, sizeof(pool->seals));
}

bool thr_seals_need(struct thr_pool *pool, u64 id)
{
	return id == pool->seals.base || id == pool->seals.target;
}

bool thr_seals_cover(struct thr_pool *pool, u64 snapshot)
{
	const struct thr_seals *seals = &pool->seals;

	return snapshot != THR_VOLUME &&
	       (seals->base || seals->keeping || snapshot <= seals->doubted);
}

u64 thr_seals_captures(struct thr_pool *pool)
{
	unsigned int rank;
	u64 live = 0;

	/* The count is that of an older snapshot, unless the base was the last one taken. */
	for (rank = 0; rank <= THR_MAX_RANK; rank++)
		live += pool->regions[rank].live;
	return min(pool->counters[THR_CAPTURED] - pool->seals.captured_at_base, live);
}

u64 thr_seals_reserve(struct thr_pool *pool)
{
	/* A chunk has one seal for the move that is under way, and one for the next. */
	u64 captures = min(thr_seals_captures(pool), 2 * pool->seals.frontier);

	/* In leaves that are half full. */
	return captures * 2 * sizeof(struct thr_disk_item) >> THR_SECTOR_SHIFT;
}

u64 thr_seals_reach(struct thr_pool *pool)
{
	return pool->seals.doubted ? thr_volume_chunks(pool) : pool->seals.frontier;
}

static struct thr_seal_page *cached_page(struct thr_pool *pool, u64 table)
{
	return &pool->seals.pages[table != pool->seals.table];
}

int thr_seal_get(struct thr_pool *pool, u64 table, u64 chunk, __le32 **seal)
{
	struct thr_seal_page *page = cached_page(pool, table);
	u64 number = thr_seal_page_of(chunk);
	int r;

	*seal = &page->seals[chunk - number * THR_PAGE_SEALS];
	if (table && page->table == table && page->number == number)
		return 0;
	r = !table ? -ENOENT : thr_tree_get(pool, thr_key(THR_KEY_SEALS, table, number, 0),
					    page->seals, sizeof(page->seals));
	if (r)
		memset(page->seals, 0, sizeof(page->seals));
	if (r == -ENOENT)
		r = 0;
	page->table = r ? 0 : table;
	page->number = number;
	return r;
}

int thr_seal_put(struct thr_pool *pool, u64 table)
{
	struct thr_seal_page *page = cached_page(pool, table);

	pool->seals.unsaved = true;
	return thr_tree_put(pool, thr_key(THR_KEY_SEALS, table, page->number, 0), page->seals,
			    sizeof(page->seals));
}

int thr_seal_source(struct thr_pool *pool, u64 chunk, struct thr_source *source)
{
	const struct thr_seals *seals = &pool->seals;

	return thr_cst_lookup(pool, chunk < seals->cursor ? seals->target : seals->base, chunk,
			      source);
}

int thr_doubt_next(struct thr_pool *pool, u64 snapshot, struct thr_doubt *doubt)
{
	struct thr_key key = thr_key(THR_KEY_DOUBT, 0, snapshot, 0);
	struct thr_disk_doubt disk;
	int r;

	if (!snapshot || snapshot > pool->seals.doubted)
		return -ENOENT;
	r = thr_tree_next(pool, &key, &disk, sizeof(disk));
	if (r == -ENOENT || (!r && (key.major > pool->seals.doubted ||
				    le64_to_cpu(disk.table) > pool->seals.table)))
		return thr_damage(pool, "the record of a kept master is missing or malformed");
	if (!r)
		*doubt = (struct thr_doubt){ key.major, le64_to_cpu(disk.table),
					     le64_to_cpu(disk.last_segment) };
	return r;
}

int thr_seal_era(struct thr_pool *pool, u64 snapshot, u64 *last)
{
	struct thr_doubt doubt = { .last = THR_MAX_ID };
	int r = thr_doubt_next(pool, snapshot, &doubt);

	*last = doubt.last;
	return r == -ENOENT ? 0 : r;
}

static struct thr_key lost_key(u64 location)
{
	return thr_key(THR_KEY_LOST, 0, location, 0);
}

int thr_lost_has(struct thr_pool *pool, u64 location)
{
	int r = pool->seals.lost ? thr_tree_get(pool, lost_key(location), NULL, 0) : -ENOENT;

	return r == -ENOENT ? 0 : r ?: 1;
}

int thr_lost_add(struct thr_pool *pool, u64 location)
{
	int r = thr_lost_has(pool, location);

	if (r)
		return min(r, 0);
	pool->seals.lost++;
	return thr_tree_put(pool, lost_key(location), NULL, 0);
}

int thr_lost_kill(struct thr_pool *pool, u64 segment, const struct thr_mask *slots)
{
	struct thr_key key = lost_key(segment << THR_SLOT_BITS);
	int r = 0;

	for (; !r && pool->seals.lost; key.major++) {
		r = thr_tree_next(pool, &key, NULL, 0);
		if (r || thr_location_segment(key.major) != segment)
			break;
		if (test_bit(thr_location_slot(key.major), slots->bits)) {
			pool->seals.lost--;
			r = thr_tree_delete(pool, key);
		}
	}
	return r == -ENOENT ? 0 : r;
}

static int breaks_old_seal(struct thr_pool *pool, const struct thr_doubt *doubt, u64 chunk,
			   struct thr_source source)
{
	__le32 *seal;

	if (source.location &&
	    thr_location_segment(source.location) >> THR_REGION_BITS <= doubt->last_segment)
		return 0;
	return thr_seal_get(pool, doubt->table, chunk, &seal) ?:
	       le32_to_cpu(*seal) != thr_seal_of(source.csum);
}

static int breaks_current_seal(struct thr_pool *pool, u64 chunk, struct thr_source source)
{
	bool needs_one = pool->seals.keeping && !source.location, agrees;
	struct thr_source sealed;
	__le32 *seal;
	int r;

	if (chunk >= pool->seals.frontier)
		return needs_one;
	r = thr_seal_get(pool, pool->seals.table, chunk, &seal);
	if (r || !*seal)
		return r ?: needs_one;
	agrees = le32_to_cpu(*seal) == thr_seal_of(source.csum);
	if (agrees && !needs_one)
		return 0;

	/* The seal may be that of another version. */
	return thr_seal_source(pool, chunk, &sealed) ?:
	       sealed.location == source.location ? !agrees : needs_one;
}

int thr_seal_is_broken(struct thr_pool *pool, u64 snapshot, u64 chunk, struct thr_source source,
		       u64 last_span)
{
	const struct thr_seals *seals = &pool->seals;
	struct thr_doubt doubt;
	int r;

	if (snapshot == THR_VOLUME ||
	    thr_segment_region(thr_location_segment(source.location)) > THR_MAX_RANK)
		return 0;
	/* A capture of nothing fails by its own checksum. */
	if (source.csum == THR_CSUM_LOST)
		return !source.location;
	r = source.location ? thr_lost_has(pool, source.location) : 0;
	if (r)
		return r;

	r = thr_doubt_next(pool, snapshot, &doubt);
	if (r != -ENOENT)
		return r ?: breaks_old_seal(pool, &doubt, chunk, source);
	if (last_span < min(seals->base, seals->target))
		return 0;
	return breaks_current_seal(pool, chunk, source);
}

int thr_seal_is_suspect(struct thr_pool *pool, u64 first, u64 chunk, u64 master_csum)
{
	struct thr_snapshot snapshot;
	struct thr_source source;
	struct thr_doubt doubt;
	int r = thr_doubt_next(pool, first, &doubt);
	u64 newest = THR_MAX_ID;

	/* What any snapshot of an era has from the master, so has the one with the seals. */
	if (!r) {
		r = thr_snapshot_newest(pool, doubt.last, &newest);
		if (r || newest < first)
			return r;
		/* The volume may have grown since. */
		r = thr_snapshot_get(pool, newest, &snapshot);
		if (r || thr_chunks_to_sectors(pool, chunk) >= snapshot.sectors)
			return r;
		r = thr_cst_lookup(pool, newest, chunk, &source);
	} else if (r == -ENOENT) {
		if (!pool->seals.base)
			return 0;
		r = thr_seal_source(pool, chunk, &source);
	}
	if (r)
		return r;
	if (!source.location)
		source.csum = master_csum;
	return thr_seal_is_broken(pool, newest, chunk, source, U64_MAX);
}

int thr_seal_shred(struct thr_pool *pool, u64 table)
{
	struct thr_key key = thr_key(THR_KEY_UNSEALED, table, 0, 0);
	int r = thr_tree_next(pool, &key, NULL, 0);
	unsigned int i;

	if (r == -ENOENT) {
		key = thr_key(THR_KEY_SEALS, table, 0, 0);
		r = thr_tree_next(pool, &key, NULL, 0);
	}
	/* A deletion reads the next leaf too, and would fail the pool if that is damaged. */
	for (i = 1; !r && i <= 2; i++) {
		struct thr_key ahead = thr_key(THR_KEY_SEALS, table, key.major + i, 0);

		if (thr_tree_next(pool, &ahead, NULL, 0) == -EILSEQ)
			r = -EILSEQ;
	}
	/* The rest is left to a repair, so that other garbage still gets its turn. */
	if (r == -EILSEQ)
		return -ENOENT;
	return r ?: thr_tree_delete(pool, key);
}

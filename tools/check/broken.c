// SPDX-License-Identifier: GPL-2.0-only
/*
 * Holds the master, and the captures that nobody has compared yet, against the
 * seals. Without the master, each of its chunks is taken to match its seal, which
 * still shows those that have none and need one.
 */

#include "victims.h"

struct search {
	struct thr_pool *pool;
	struct thr_victims *victims;
	DECLARE_ARRAY(snapshots, struct thr_snapshot);	/* the visible ones */
	DECLARE_ARRAY(eras, struct thr_doubt);		/* the last is the current one */
};

static int load(struct search *search)
{
	struct thr_pool *pool = search->pool;
	struct thr_snapshot snapshot = {};
	struct thr_doubt doubt = {};
	int r;

	while (!(r = thr_snapshot_next(pool, snapshot.id + 1, &snapshot)))
		if (!(snapshot.flags & THR_SNAPSHOT_HIDDEN))
			*array_add(search->snapshots) = snapshot;
	if (r != -ENOENT)
		return r;
	while (!(r = thr_doubt_next(pool, doubt.last + 1, &doubt)))
		*array_add(search->eras) = doubt;
	*array_add(search->eras) = (struct thr_doubt){
		THR_MAX_ID, pool->seals.base ? pool->seals.table : 0
	};
	return r == -ENOENT ? 0 : r;
}

static int master_csum(struct thr_pool *pool, const struct thr_doubt *era,
		       const struct thr_item *item, u64 *csum)
{
	__le32 *seal;
	int r;

	*csum = item->entry.csum;
	if (!pool->config.no_master)
		return 0;
	r = thr_seal_get(pool, era->table, item->entry.chunk, &seal);
	/* The high half keeps it from being a reserved value. */
	*csum = BIT_ULL(32) | le32_to_cpu(*seal);
	return r;
}

/* Might it be broken for any snapshot? Returns 1 or 0. */
static int is_suspect(struct search *search, const struct thr_item *item)
{
	struct thr_pool *pool = search->pool;
	u64 chunk = item->entry.chunk, first = 1;
	struct thr_source master = {};
	const struct thr_doubt *era;
	int r;

	array_for_each(era, search->eras) {
		r = master_csum(pool, era, item, &master.csum) ?:
		    thr_seal_is_suspect(pool, first, chunk, master.csum);
		if (r)
			return r;
		first = era->last + 1;
	}
	/* Then a snapshot that is newer than the table needs a seal too. */
	if (pool->seals.keeping)
		return thr_seal_is_broken(pool, THR_MAX_ID, chunk, master, U64_MAX);
	return 0;
}

/* Returns 1 or 0. The check has counted the holes, and the captures recorded as lost. */
static int breaks(struct search *search, u64 id, const struct thr_item *item)
{
	size_t era = array_bisect(search->eras, &id, thr_by_number);
	struct thr_pool *pool = search->pool;
	struct thr_view view = { id };
	struct thr_source source;
	u64 csum;
	int r;

	r = thr_view_resolve(pool, view, item->entry.chunk, &source) ?:
	    thr_lost_has(pool, source.location);
	if (r || source.csum == THR_CSUM_LOST)
		return min(r, 0);
	return master_csum(pool, &search->eras.at[min(era, search->eras.count - 1)], item, &csum) ?:
	       thr_view_breaks_seal(pool, view, item->entry.chunk, csum);
}

static int find_readers(struct search *search, const struct thr_item *item)
{
	struct thr_victims *victims = search->victims;
	struct thr_pool *pool = search->pool;
	struct thr_snapshot *snapshot;
	bool counted = false;
	int r;

	array_for_each(snapshot, search->snapshots) {
		if (thr_chunks_to_sectors(pool, item->entry.chunk) >= snapshot->sectors ||
		    (counted && snapshot->damaged_in == U64_MAX))
			continue;
		r = breaks(search, snapshot->id, item);
		if (r < 0)
			return r;
		if (r && snapshot->damaged_in != U64_MAX)
			*array_add(victims->snapshots) = snapshot->id;
		if (r)
			snapshot->damaged_in = U64_MAX;
		counted |= r;
	}

	/* The volume reads a snapshot under a pending restore, which keeping the master ends. */
	r = pool->seals.keeping || !pool->row.nr_restores ? 0 : breaks(search, THR_VOLUME, item);
	if (r > 0)
		*array_add(victims->chunks) = item->entry.chunk;
	victims->broken += counted || r > 0;
	return min(r, 0);
}

static int search_chunks(struct search *search)
{
	struct thr_pool *pool = search->pool;
	u64 end = pool->seals.keeping ? thr_volume_chunks(pool) : thr_seals_reach(pool), chunk = 0;
	struct thr_check *check = &search->victims->check;
	struct thr_batch *batch = &pool->work.batch;
	struct thr_item *item;
	int r = 0;

	while (!r && chunk < end) {
		thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
		while (chunk < end && batch->count < batch->capacity)
			thr_batch_insert(batch, chunk++);
		if (!pool->config.no_master) {
			thr_batch_sum_master(pool, batch);
			search->victims->compared += batch->count;
		}
		for (item = batch->items; !r && item < batch->items + batch->count; item++) {
			r = is_suspect(search, item);
			if (r > 0)
				r = find_readers(search, item);
		}
		if (check->progress)
			check->progress(thr_chunks_to_sectors(pool, chunk),
					thr_chunks_to_sectors(pool, end));
	}
	return r;
}

int thr_victims_of_seals(struct thr_pool *pool, struct thr_victims *victims)
{
	struct search search = { pool, victims };
	int r = load(&search);

	if (!r && (search.snapshots.count || pool->row.nr_restores))
		r = search_chunks(&search);
	free(search.snapshots.at);
	free(search.eras.at);
	return r;
}

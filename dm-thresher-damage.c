// SPDX-License-Identifier: GPL-2.0-only
/*
 * From a damaged slot, index block or chunk of the master to the snapshots that would meet it.
 */

#include "pool.h"

static int mark(struct thr_pool *pool, struct thr_snapshot *snapshot)
{
	u64 serial = pool->counters[THR_SCRUB_BEGUN];

	cond_resched();
	if (snapshot->damaged_in == serial)
		return 0;
	snapshot->damaged_in = serial;
	return thr_pool_tend(pool) ?: thr_snapshot_store(pool, snapshot);
}

static int mark_range(struct thr_pool *pool, u64 first, u64 last)
{
	struct thr_snapshot snapshot;
	int r;

	for (; !(r = thr_snapshot_next(pool, first, &snapshot)); first = snapshot.id + 1) {
		r = snapshot.id > last ? -ENOENT : mark(pool, &snapshot);
		if (r)
			break;
	}
	return r == -ENOENT ? 0 : r;
}

int thr_mark_snapshots(struct thr_pool *pool, u64 first, u64 last)
{
	int r = mark_range(pool, first, last);
	unsigned int i;

	/* The snapshots after a pending restore look their chunks up as its source does. */
	for (i = 0; !r && i < pool->row.nr_restores; i++) {
		const struct thr_restore *restore = &pool->row.restores[i];

		if (restore->source >= first && restore->source <= last)
			return mark_range(pool, restore->span + 1, THR_MAX_ID);
	}
	return r;
}

static int mark_if_inside(struct thr_pool *pool, struct thr_snapshot *snapshot, u64 chunk)
{
	/* The volume may have grown since. */
	return thr_chunks_to_sectors(pool, chunk) < snapshot->sectors ? mark(pool, snapshot) : 0;
}

/* By the one rule, an entry serves a row of snapshots that ends at its span. */
static int mark_served(struct thr_pool *pool, const struct thr_entry *entry)
{
	struct thr_snapshot snapshot;
	u64 id;
	int r = thr_snapshot_newest(pool, entry->span, &id);

	while (!r && (r = thr_entry_serves(pool, entry, id)) > 0)
		r = thr_snapshot_get(pool, id, &snapshot) ?:
		    mark_if_inside(pool, &snapshot, entry->chunk) ?:
		    thr_snapshot_newest(pool, id - 1, &id);
	return r;
}

/* Asks each snapshot from @id on where it has the chunk. */
static int mark_resolved(struct thr_pool *pool, const struct thr_entry *entry, u64 id, u64 overlay)
{
	struct thr_snapshot snapshot;
	int r;

	for (; !(r = thr_snapshot_next(pool, id, &snapshot)); id = snapshot.id + 1) {
		struct thr_view view = { snapshot.id, overlay };
		struct thr_source source;

		if (overlay && snapshot.overlay != overlay)
			continue;
		r = thr_view_resolve(pool, view, entry->chunk, &source);
		if (!r && source.location == entry->location)
			r = mark_if_inside(pool, &snapshot, entry->chunk);
		if (r)
			return r;
	}
	return r == -ENOENT ? 0 : r;
}

int thr_mark_readers(struct thr_pool *pool, const struct thr_entry *entry)
{
	unsigned int region = thr_segment_region(thr_location_segment(entry->location));

	if (region == THR_REGION_OVERLAY)
		return mark_resolved(pool, entry, 0, entry->span);
	/* Snapshots of a volume with work pending also read redirects, and restores' sources. */
	return (region <= THR_MAX_RANK ? mark_served(pool, entry) : 0) ?:
	       mark_resolved(pool, entry, thr_row_oldest(pool), 0);
}

static int mark_if_broken(struct thr_pool *pool, struct thr_snapshot *snapshot,
			  const struct thr_batch *batch)
{
	const struct thr_item *item;
	int r = 0;

	for (item = batch->items; r >= 0 && item < batch->items + batch->count; item++) {
		if (snapshot->damaged_in == pool->counters[THR_SCRUB_BEGUN])
			break;
		r = item->lost ? thr_view_breaks_seal(pool, (struct thr_view){ snapshot->id },
						      item->entry.chunk, item->entry.csum) : 0;
		if (r > 0)
			r = mark_if_inside(pool, snapshot, item->entry.chunk);
	}
	cond_resched();
	return r;
}

int thr_mark_broken(struct thr_pool *pool, u64 first, u64 last, const struct thr_batch *batch)
{
	struct thr_snapshot snapshot;
	int r;

	/* Later ones may read what a restore's source does. */
	if (pool->row.nr_restores)
		last = THR_MAX_ID;
	for (; !(r = thr_snapshot_next(pool, first, &snapshot)); first = snapshot.id + 1) {
		r = snapshot.id > last ? -ENOENT : mark_if_broken(pool, &snapshot, batch);
		if (r)
			break;
	}
	return r == -ENOENT ? 0 : r;
}

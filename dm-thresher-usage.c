// SPDX-License-Identifier: GPL-2.0-only
/*
 * What deleting a set of snapshots would free. It makes the sweeps that
 * reclaiming would, and only counts. A snapshot that surviving diffs refer to
 * counts as staying, and a hidden one whose last diffs would die as going.
 */

#include "overlay.h"
#include "pool.h"

/* Snapshot ids, sorted. */
struct doomed {
	u64 *ids;
	unsigned int count, room;
};

static int compare_ids(const void *one, const void *other)
{
	u64 a = *(const u64 *)one, b = *(const u64 *)other;

	return (a > b) - (a < b);
}

static bool is_doomed(const struct doomed *doomed, u64 id)
{
	return bsearch(&id, doomed->ids, doomed->count, sizeof(id), compare_ids);
}

/* Counts the hidden bases of diffs, and adds as many as there is room for. */
static int add_hidden(struct thr_pool *pool, struct doomed *doomed, unsigned int *hidden)
{
	struct thr_key key = thr_key(THR_KEY_DEPENDS, 0, 0, 0);
	int r;

	mutex_lock(&pool->lock);
	while (!(r = thr_tree_next_until(pool, &key, THR_KEY_DEPENDS, NULL, 0))) {
		r = thr_snapshot_is_visible(pool, thr_key_first(key));
		if (r < 0)
			break;
		*hidden += !r;
		if (!r && doomed->count < doomed->room)
			doomed->ids[doomed->count++] = thr_key_first(key);
		key = (struct thr_key){ .head = key.head + 1 };
		cond_resched();
	}
	mutex_unlock(&pool->lock);
	return r == -ENOENT ? 0 : r;
}

static int newest_survivor(struct thr_pool *pool, const struct doomed *doomed, u64 span, u64 *id)
{
	int r = thr_snapshot_newest(pool, span, id);

	while (!r && is_doomed(doomed, *id))
		r = thr_snapshot_newest(pool, *id - 1, id);
	return r;
}

/* Would any of a segment's slots live on? Returns 1 or 0. */
static int survives(struct thr_pool *pool, const struct doomed *doomed, u64 id)
{
	struct thr_part *part = &pool->part;
	struct thr_segment segment;
	u64 span = 0, survivor = 0;
	unsigned int index, i;
	int r = thr_segment_get(pool, id, &segment);

	for (index = 0; !r && index < thr_segment_parts(&segment); index++) {
		r = thr_segment_list(pool, &segment, index, part);
		for (i = 0; !r && i < part->count; i++) {
			if (part->entries[i].span != span) {
				span = part->entries[i].span;
				r = newest_survivor(pool, doomed, span, &survivor);
			}
			r = r ?: thr_entry_serves(pool, &part->entries[i], survivor);
		}
	}
	return r;
}

static int would_stay(struct thr_pool *pool, const struct doomed *doomed, u64 id)
{
	u64 segment = 0;
	int r;

	do {
		if (thr_pool_interrupted(pool))
			return -EINTR;
		mutex_lock(&pool->lock);
		r = thr_dependent_next(pool, id, &segment) ?: survives(pool, doomed, segment++);
		mutex_unlock(&pool->lock);
		cond_resched();
	} while (!r);
	return r == -ENOENT ? 0 : r;
}

/* Counts a snapshot's overlay, and unless it stays, what @keeper does not need of it. */
static int count_snapshot(struct thr_pool *pool, u64 id, bool stays, u64 keeper,
			  struct thr_tally *tally)
{
	struct thr_snapshot snapshot;
	u64 chunk = 0, chunks = 0;
	struct thr_sweep sweep;
	int r;

	mutex_lock(&pool->lock);
	r = thr_snapshot_get(pool, id, &snapshot) ?:
	    thr_sweep_begin(pool, &sweep, &snapshot, keeper) ?: 1;
	mutex_unlock(&pool->lock);

	while (r > 0) {
		if (thr_pool_interrupted(pool))
			return -EINTR;
		mutex_lock(&pool->lock);
		r = stays ? 0 : thr_sweep_count(pool, &sweep, tally);
		if (!r && snapshot.overlay)
			r = thr_overlay_count(pool, snapshot.overlay, &chunk, &chunks);
		mutex_unlock(&pool->lock);
		cond_resched();
	}
	tally->bytes += chunks * thr_chunk_size(pool);
	/* One that has gone meanwhile has nothing left to free. */
	return r == -ENOENT ? 0 : r;
}

static int count_doomed(struct thr_pool *pool, const struct doomed *doomed, struct thr_tally *tally)
{
	u64 keeper = 0, last_gone = 0, before;
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < doomed->count; i++) {
		u64 id = doomed->ids[i];
		int stays;

		if (i && id == doomed->ids[i - 1])
			continue;
		stays = would_stay(pool, doomed, id);
		mutex_lock(&pool->lock);
		r = min(stays, 0) ?: thr_snapshot_newest(pool, id - 1, &before);
		mutex_unlock(&pool->lock);
		if (r)
			break;

		if (before != last_gone)
			keeper = before;
		if (!stays)
			last_gone = id;
		r = count_snapshot(pool, id, stays, keeper, tally);
	}
	return r;
}

int thr_usage(struct thr_pool *pool, char *const *specs, unsigned int count, u64 *sectors)
{
	struct thr_snapshot snapshot = {};
	struct doomed doomed = {};
	struct thr_tally tally = {};
	unsigned int hidden = 0;
	int r = thr_pool_failed(pool) ? 0 : add_hidden(pool, &doomed, &hidden);

	if (r)
		return r;
	doomed.room = count + hidden;
	doomed.ids = kvcalloc(doomed.room, sizeof(*doomed.ids), GFP_KERNEL);
	if (!doomed.ids)
		return -ENOMEM;
	while (!r && doomed.count < count) {
		mutex_lock(&pool->lock);
		r = thr_snapshot_find(pool, specs[doomed.count], &snapshot);
		mutex_unlock(&pool->lock);
		doomed.ids[doomed.count++] = snapshot.id;
	}
	if (!r && hidden)
		r = add_hidden(pool, &doomed, &hidden);

	sort(doomed.ids, doomed.count, sizeof(*doomed.ids), compare_ids, NULL);
	r = r ?: count_doomed(pool, &doomed, &tally);
	*sectors = tally.bytes >> THR_SECTOR_SHIFT;
	kvfree(doomed.ids);
	return r;
}

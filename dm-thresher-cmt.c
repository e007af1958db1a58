// SPDX-License-Identifier: GPL-2.0-only
/*
 * The CMT has one map for each snapshot that is the newest of at least its
 * rank. A chunk owes a capture if its bit in the newest map is clear, and the
 * capture belongs to the rank of the oldest map in which it is.
 *
 * The maps only cache the index. One for a new snapshot starts empty and
 * complete; any other is filled a piece at a time, as writes ask for it.
 */

#include "pool.h"

static void drop_map(struct thr_cmt_map *map)
{
	struct thr_piece *piece;

	while ((piece = thr_bitmap_take(&map->captured))) {
		kfree(piece);
		cond_resched();
	}
}

/* Captures happen at the time of the oldest work that the master still lacks. */
static int find_clock(struct thr_pool *pool, struct thr_cmt *cmt)
{
	u64 now = pool->counters[THR_LAST_SNAPSHOT];
	u64 span = pool->cmt.forced ?: min(thr_row_oldest(pool), now);
	int r = thr_snapshot_span_end(pool, span, &cmt->clock);

	cmt->clock--;
	cmt->behind = cmt->clock < now || pool->row.nr_restores;
	return r;
}

int thr_cmt_update(struct thr_pool *pool)
{
	struct thr_cmt *cmt = &pool->cmt, other = {};
	unsigned int rank = THR_MAX_RANK + 1, i, j;
	u64 newest = 0;
	int r;

	lockdep_assert_held(&pool->commit_lock);
	r = find_clock(pool, &other);
	while (!r && rank--) {
		struct thr_cmt_map *map = &other.maps[other.count];

		r = thr_snapshot_newest_of_rank(pool, rank, other.clock, &map->since);
		if (map->since <= newest)
			continue;
		newest = map->since;
		map->rank = rank;
		thr_bitmap_init(&map->captured, newest > pool->counters[THR_LAST_SPAN]);
		other.count++;
	}
	if (r)
		return r;

	spin_lock(&pool->map_lock);
	for (i = 0; i < other.count; i++)
		for (j = 0; j < cmt->count; j++)
			if (other.maps[i].since == cmt->maps[j].since)
				swap(other.maps[i].captured, cmt->maps[j].captured);
	for (i = 0; i <= THR_MAX_RANK; i++)
		swap(other.maps[i], cmt->maps[i]);
	swap(other.count, cmt->count);
	cmt->clock = other.clock;
	cmt->behind = other.behind;
	spin_unlock(&pool->map_lock);

	for (i = 0; i < other.count; i++)
		drop_map(&other.maps[i]);
	return 0;
}

unsigned long thr_cmt_pieces(struct thr_pool *pool)
{
	unsigned long pieces = 0;
	unsigned int i;

	for (i = 0; i < pool->cmt.count; i++)
		pieces += pool->cmt.maps[i].captured.count;
	return pieces;
}

unsigned long thr_cmt_shrink(struct thr_pool *pool, unsigned long pieces)
{
	unsigned long freed = 0;
	unsigned int i;

	/* The newest map goes last, since the fast path lives on it. */
	for (i = 0; i < pool->cmt.count; i++) {
		struct thr_bitmap *bitmap = &pool->cmt.maps[i].captured;

		for (; freed < pieces && bitmap->count; freed++) {
			spin_lock(&pool->map_lock);
			kfree(thr_bitmap_take(bitmap));
			spin_unlock(&pool->map_lock);
		}
	}
	return freed;
}

/* May fail: the index can always answer instead. */
static struct thr_piece *new_piece(struct thr_pool *pool, u64 chunk)
{
	/* 48 MiB for each TiB of the volume, and a quarter of the cache. */
	u64 bytes = pool->sectors / 128 * 3 +
		    (pool->settings[THR_SET_CACHE_SIZE] << THR_SECTOR_SHIFT) / 4;
	struct thr_piece *piece;

	if (thr_cmt_pieces(pool) * (u64)sizeof(*piece) >= bytes)
		thr_cmt_shrink(pool, 2);
	piece = kzalloc(sizeof(*piece), GFP_NOWAIT | __GFP_NORETRY | __GFP_NOWARN);
	if (piece)
		piece->first = thr_piece_first(chunk);
	return piece;
}

static void mark(void *context, const struct thr_entry *entry)
{
	struct thr_piece *piece = context;

	__set_bit(entry->chunk - piece->first, piece->bits);
}

static int fill(struct thr_pool *pool, struct thr_cmt_map *map, struct thr_piece *piece)
{
	struct thr_scan scan = {
		.first = piece->first, .last = piece->first + THR_PIECE_BITS - 1,
		.since = map->since, .until = U64_MAX, .visit = mark, .context = piece,
	};
	int r = thr_index_scan(pool, &scan);

	if (r)
		return r;
	spin_lock(&pool->map_lock);
	thr_bitmap_insert(&map->captured, piece);
	spin_unlock(&pool->map_lock);
	return 0;
}

static int is_captured(struct thr_pool *pool, struct thr_cmt_map *map, u64 chunk)
{
	int r = thr_bitmap_test(&map->captured, chunk);
	struct thr_piece *piece;
	struct thr_entry entry;

	lockdep_assert_held(&pool->lock);
	if (r != -ENODATA)
		return r;

	piece = thr_pool_failed(pool) ? NULL : new_piece(pool, chunk);
	if (piece && !fill(pool, map, piece))
		return test_bit(chunk - piece->first, piece->bits);
	kfree(piece);

	r = thr_index_find(pool, chunk, map->since, &entry);
	return r == -ENOENT ? 0 : r ?: 1;
}

int thr_cmt_owes(struct thr_pool *pool, u64 chunk)
{
	struct thr_cmt *cmt = &pool->cmt;
	int r = cmt->count ? is_captured(pool, &cmt->maps[cmt->count - 1], chunk) : 1;

	return r < 0 ? r : !r;
}

int thr_cmt_classify(struct thr_pool *pool, struct thr_entry *entry, unsigned int *region)
{
	struct thr_cmt *cmt = &pool->cmt;
	unsigned int i;

	entry->span = cmt->clock;
	entry->floor = 0;
	for (i = 0; i < cmt->count; i++) {
		int r = is_captured(pool, &cmt->maps[i], entry->chunk);

		if (r < 0)
			return r;
		if (!r) {
			entry->keeper = cmt->maps[i].since;
			*region = cmt->maps[i].rank;
			return 1;
		}
		entry->floor = cmt->maps[i].since;
	}
	return 0;
}

void thr_cmt_captured(struct thr_pool *pool, u64 chunk)
{
	unsigned int i;

	for (i = 0; i < pool->cmt.count; i++) {
		struct thr_bitmap *bitmap = &pool->cmt.maps[i].captured;
		struct thr_piece *piece = thr_bitmap_piece(bitmap, chunk), *added = NULL;

		if (!piece && bitmap->complete)
			added = new_piece(pool, chunk);

		spin_lock(&pool->map_lock);
		if (added) {
			thr_bitmap_insert(bitmap, added);
			piece = added;
		}
		if (piece)
			__set_bit(chunk - piece->first, piece->bits);
		else
			bitmap->complete = false;
		spin_unlock(&pool->map_lock);
	}
}

void thr_cmt_stop_writes(struct thr_pool *pool)
{
	spin_lock(&pool->map_lock);
	pool->cmt.behind = true;
	spin_unlock(&pool->map_lock);
}

void thr_cmt_clear(struct thr_pool *pool)
{
	thr_cmt_shrink(pool, ULONG_MAX);
	spin_lock(&pool->map_lock);
	pool->cmt.count = 0;
	pool->cmt.behind = false;
	spin_unlock(&pool->map_lock);
}

bool thr_cmt_settled(struct thr_pool *pool, u64 first, u64 last)
{
	struct thr_cmt *cmt = &pool->cmt;

	lockdep_assert_held(&pool->map_lock);
	return !cmt->behind &&
	       (!cmt->count ||
		thr_bitmap_all_set(&cmt->maps[cmt->count - 1].captured, first, last));
}

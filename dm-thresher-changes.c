// SPDX-License-Identifier: GPL-2.0-only
/*
 * What changed between two snapshots: the chunks with an entry or a redirect
 * between them, and those that a pending restore between them will rewrite.
 * Across a changed master that was kept, nothing says which, so it is all.
 */

#include "pool.h"
#include "view.h"

static void mark(void *context, const struct thr_entry *entry)
{
	struct thr_changes *changes = context;

	if (entry->span < changes->until)
		__set_bit(entry->chunk - changes->first, changes->changed);
}

/* A restore rewrites all that changed since its source. */
static u64 widen(struct thr_pool *pool, u64 since, u64 until)
{
	unsigned int i = pool->row.nr_restores;

	while (i--) {
		const struct thr_restore *restore = &pool->row.restores[i];

		if (restore->span >= since && restore->span < until)
			since = min(since, restore->source);
	}
	return since;
}

int thr_changes_step(struct thr_pool *pool, struct thr_changes *changes)
{
	struct thr_scan scan = {
		.first = changes->next,
		.last = changes->next + THR_CHANGES_STEP - 1,
		.since = changes->since,
		.until = changes->until,
		.visit = mark,
		.context = changes,
	};
	struct thr_redirect *redirect = NULL;
	int r;

	if (changes->pending) {
		scan.since = widen(pool, scan.since, scan.until);
		redirect = thr_redirect_first(pool, scan.first);
	}
	changes->first = scan.first;
	bitmap_zero(changes->changed, THR_CHANGES_STEP);
	r = thr_index_scan(pool, &scan);
	if (r)
		return r;

	for (; redirect && redirect->chunk <= scan.last; redirect = thr_redirect_next(redirect))
		if (redirect->span >= scan.since && redirect->span < scan.until)
			__set_bit(redirect->chunk - scan.first, changes->changed);
	changes->next = redirect ? min(redirect->chunk, scan.next) : scan.next;
	if (changes->next >= thr_volume_chunks(pool))
		changes->next = U64_MAX;
	cond_resched();
	return 0;
}

/* Joins extents that touch, and keeps them inside the range asked for. */
struct extents {
	bool (*emit)(void *context, u64 sector, u64 sectors);
	void *context;
	u64 start, end;		/* held back */
	u64 limit;
	bool full;
};

static void flush_extent(struct extents *out)
{
	if (out->start < out->end && !out->full)
		out->full = !out->emit(out->context, out->start, out->end - out->start);
}

static void add_extent(struct extents *out, u64 start, u64 end)
{
	end = min(end, out->limit);
	if (start >= end || end <= out->end)
		return;
	if (start > out->end) {
		flush_extent(out);
		out->start = start;
	}
	out->end = end;
}

static int walk(struct thr_pool *pool, struct thr_changes *changes, u64 old_size,
		struct extents *out)
{
	struct thr_snapshot snapshot;
	unsigned int bit;
	int r;

	while (!out->full && changes->next < DIV_ROUND_UP_ULL(old_size, thr_chunk_sectors(pool))) {
		if (thr_pool_interrupted(pool))
			return -EINTR;
		mutex_lock(&pool->lock);
		r = thr_snapshot_get(pool, changes->since, &snapshot) ?:
		    thr_snapshot_get(pool, changes->until, &snapshot) ?:
		    thr_changes_step(pool, changes);
		mutex_unlock(&pool->lock);
		if (r)
			return r == -ENOENT ? thr_refuse(pool, r, "snapshot deleted meanwhile") : r;

		for_each_set_bit(bit, changes->changed, THR_CHANGES_STEP) {
			u64 start = thr_chunks_to_sectors(pool, changes->first + bit);

			if (start < old_size)
				add_extent(out, start, start + thr_chunk_sectors(pool));
		}
	}
	add_extent(out, old_size, out->limit);
	flush_extent(out);
	return 0;
}

int thr_changes(struct thr_pool *pool, const char *one, const char *other, u64 sector,
		bool (*emit)(void *context, u64 sector, u64 sectors), void *context)
{
	struct extents out = { .emit = emit, .context = context, .start = sector, .end = sector };
	struct thr_changes *changes;
	struct thr_snapshot a, b;
	u64 era;
	int r;

	mutex_lock(&pool->lock);
	r = thr_snapshot_find(pool, one, &a) ?: thr_snapshot_find(pool, other, &b) ?:
	    thr_seal_era(pool, min(a.id, b.id), &era);
	mutex_unlock(&pool->lock);
	if (r || a.id == b.id)
		return r;

	changes = kzalloc(sizeof(*changes), GFP_NOIO);
	if (!changes)
		return -ENOMEM;
	changes->since = min(a.id, b.id);
	changes->until = max(a.id, b.id);
	changes->pending = true;
	changes->next = thr_chunk_of(pool, sector);
	out.limit = max(a.sectors, b.sectors);
	r = walk(pool, changes, era < changes->until ? 0 : min(a.sectors, b.sectors), &out);
	kfree(changes);
	return r;
}

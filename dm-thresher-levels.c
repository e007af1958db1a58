// SPDX-License-Identifier: GPL-2.0-only
/*
 * The index's background work: closing the windows above the bottom, and
 * purging dead entries. Both merge runs into new ones, a step at a time, and
 * swap them in at the end. After a crash the unfinished runs are garbage, and
 * the merge starts over.
 */

#include "levels.h"
#include "pool.h"

#define STEP_ENTRIES 4096

bool thr_window_is_due(const struct thr_window_policy *policy, unsigned int level, u64 entries,
		       u64 distinct)
{
	if (entries >= (u64)policy->max << min(level * policy->growth, 30U))
		return true;
	return policy->ratio && entries >= policy->min &&
	       entries * 100 >= distinct * policy->ratio;
}

int thr_entry_is_live(struct thr_pool *pool, const struct thr_entry *entry)
{
	u64 id;

	return thr_snapshot_newest(pool, entry->span, &id) ?: thr_entry_serves(pool, entry, id);
}

void thr_dealer_begin(struct thr_dealer *dealer, u64 first_span, u64 last_span)
{
	thr_run_begin(&dealer->up, first_span, last_span);
	thr_run_begin(&dealer->rest, first_span, last_span);
	dealer->chunk = U64_MAX;
}

int thr_dealer_add(struct thr_pool *pool, struct thr_dealer *dealer, const struct thr_entry *entry)
{
	bool first = entry->chunk != dealer->chunk;

	dealer->chunk = entry->chunk;
	return thr_run_add(pool, first ? &dealer->up : &dealer->rest, entry);
}

int thr_dealer_finish(struct thr_pool *pool, struct thr_dealer *dealer, unsigned int level)
{
	struct thr_index *index = pool->index;
	u64 serial = ++pool->counters[THR_LAST_RUN];

	index->stats.windows++;
	index->stats.window_entries += dealer->up.run.entries + dealer->rest.run.entries;
	index->unchecked |= BIT_ULL(level + 1);
	return thr_run_publish(pool, &dealer->rest,
			       thr_key(THR_KEY_CLOSED, level, dealer->rest.run.last_span, 0)) ?:
	       thr_run_publish(pool, &dealer->up, thr_key(THR_KEY_OPEN, level + 1, serial, 0));
}

static int merge_start(struct thr_pool *pool, unsigned int count, bool closing)
{
	struct thr_merge *merge = &pool->index->merge;
	unsigned int i;
	int r;

	/* What nobody needs goes unread, which is also how a damaged run goes. */
	for (i = 0; i < count; i++) {
		r = thr_run_is_needed(pool, merge->keys[i], &merge->runs[i]);
		if (r <= 0)
			return r ?: thr_run_withdraw(pool, merge->keys[i], &merge->runs[i]) ?: 1;
	}
	for (i = 0; i < count; i++) {
		r = thr_run_open(pool, &merge->readers[i], merge->runs[i].id);
		if (r)
			return r;
	}
	thr_dealer_begin(&merge->dealer, merge->runs[0].first_span,
			 merge->runs[count - 1].last_span);
	merge->count = count;
	merge->closing = closing;
	return 1;
}

static int merge_finish(struct thr_pool *pool)
{
	struct thr_merge *merge = &pool->index->merge;
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < merge->count; i++)
		r = thr_run_withdraw(pool, merge->keys[i], &merge->runs[i]);
	merge->count = 0;
	if (merge->closing)
		return r ?: thr_dealer_finish(pool, &merge->dealer, thr_key_first(merge->keys[0]));
	return r ?: thr_run_publish(pool, &merge->dealer.rest, merge->keys[0]);
}

/* The runs are in span order, so the first one wins a tie. */
static struct thr_run_reader *merge_next(struct thr_merge *merge)
{
	struct thr_run_reader *best = NULL, *reader;

	for (reader = merge->readers; reader < merge->readers + merge->count; reader++)
		if (!reader->done && (!best || reader->entry.chunk < best->entry.chunk))
			best = reader;
	return best;
}

static int merge_step(struct thr_pool *pool)
{
	struct thr_merge *merge = &pool->index->merge;
	unsigned int i;

	for (i = 0; i < STEP_ENTRIES; i++) {
		struct thr_run_reader *reader = merge_next(merge);
		int r;

		if (!reader)
			return merge_finish(pool) ?: 1;

		r = thr_entry_is_live(pool, &reader->entry);
		if (r > 0 && merge->closing)
			r = thr_dealer_add(pool, &merge->dealer, &reader->entry);
		else if (r > 0)
			r = thr_run_add(pool, &merge->dealer.rest, &reader->entry);
		r = r ?: thr_run_advance(pool, reader);
		if (r) {
			merge->count = 0;
			return r;
		}
	}
	return 1;
}

/* Starts to close a level's window, at its oldest runs, if it is due. */
static int check_level(struct thr_pool *pool, unsigned int level)
{
	struct thr_key key = thr_key(THR_KEY_OPEN, level, 0, 0);
	struct thr_index *index = pool->index;
	struct thr_merge *merge = &index->merge;
	unsigned int count = 0;
	u64 entries = 0;

	memset(index->sketch, 0, sizeof(index->sketch));
	do {
		struct thr_run *run = &merge->runs[count];
		int r = thr_run_next(pool, &key, false, run) ?:
			thr_sketch_merge(pool, run->id, index->sketch);

		if (r)
			return r == -ENOENT ? 0 : r;
		merge->keys[count++] = key;
		entries += run->entries;
		key.major++;
	} while (count < THR_WINDOW_RUNS &&
		 (count < 2 || !thr_window_is_due(&index->policy, level, entries,
						  thr_sketch_distinct(index->sketch))));
	return merge_start(pool, count, true);
}

static u64 live_entries(struct thr_pool *pool)
{
	unsigned int rank;
	u64 live = 0;

	for (rank = 0; rank <= THR_MAX_RANK; rank++)
		live += pool->regions[rank].live;
	return live;
}

static int purge_step(struct thr_pool *pool)
{
	struct thr_index *index = pool->index;
	struct thr_merge *merge = &index->merge;
	int r = thr_run_next(pool, &index->purge, true, &merge->runs[0]);

	if (r == -ENOENT && thr_key_type(index->purge) == THR_KEY_OPEN) {
		index->purge = thr_key(THR_KEY_CLOSED, 0, 0, 0);
		return 1;
	}
	if (r == -ENOENT) {
		index->purge.head = 0;
		return thr_window_purge(pool) ?: 1;
	}
	if (r)
		return r;

	merge->keys[0] = index->purge;
	index->purge.major++;
	if (!live_entries(pool))
		return thr_run_withdraw(pool, merge->keys[0], &merge->runs[0]) ?: 1;
	return merge_start(pool, 1, false);
}

/*
 * A purge reads the whole index and writes what is live, so it waits until
 * most is dead. Its cost then stays below 1.2% of the data that died.
 */
static bool purge_is_due(struct thr_pool *pool)
{
	u64 live = live_entries(pool), died = pool->counters[THR_CAPTURED] - live;

	/* Without a death since the last one began, a purge would find nothing. */
	if (thr_index_entries(pool) <= 2 * live + live / 2 || pool->index->died == died)
		return false;
	pool->index->died = died;
	return true;
}

int thr_index_step(struct thr_pool *pool)
{
	struct thr_index *index = pool->index;
	unsigned int level;

	if (index->merge.count)
		return merge_step(pool);

	for (level = 1; level < THR_MAX_LEVELS - 1; level++) {
		if (index->unchecked & BIT_ULL(level)) {
			int r = check_level(pool, level);

			if (r)
				return r;
			index->unchecked &= ~BIT_ULL(level);
		}
	}

	if (!index->purge.head && purge_is_due(pool))
		index->purge = thr_key(THR_KEY_OPEN, 0, 0, 0);
	return index->purge.head ? purge_step(pool) : 0;
}

void thr_index_cancel(struct thr_pool *pool)
{
	pool->index->merge.count = 0;
}

/* Finds the run that the cursor is in or before. Returns 1, or 0 at the end. */
static int cursor_run(struct thr_pool *pool, struct thr_index_cursor *cursor, struct thr_run *run)
{
	for (;;) {
		enum thr_key_type type = thr_key_type(cursor->run);
		int r;

		if (type > THR_KEY_CLOSED)
			return 0;
		r = type < THR_KEY_OPEN ? -ENOENT : thr_run_next(pool, &cursor->run, true, run);
		if (r != -ENOENT)
			return r ?: 1;
		cursor->run = thr_key(max_t(unsigned int, type + 1, THR_KEY_OPEN), 0, 0, 0);
	}
}

int thr_index_renew(struct thr_pool *pool, struct thr_index_cursor *cursor, thr_unfit_t unfit)
{
	struct thr_run run;
	int r = cursor_run(pool, cursor, &run);
	u64 head;

	cursor->first = 0;
	cursor->last = U64_MAX;
	if (r < 0)
		thr_tree_skip(pool, &cursor->run);
	if (r <= 0)
		return r;

	head = thr_key(THR_KEY_FENCE, run.id, 0, 0).head;
	if (cursor->fence.head != head)
		cursor->fence = (struct thr_key){ .head = head };
	r = thr_run_renew(pool, &cursor->fence, unfit);
	if (r && r != -ENOENT && !thr_run_is_needed(pool, cursor->run, &run)) {
		thr_index_cancel(pool);
		return thr_run_withdraw(pool, cursor->run, &run) ?: 1;
	}

	cursor->first = thr_key_type(cursor->run) == THR_KEY_CLOSED ? run.first_span + 1 : 0;
	cursor->last = run.last_span;
	if (r == -ENOENT || cursor->fence.head != head)
		cursor->run.major++;
	return r && r != -ENOENT ? r : 1;
}

bool thr_index_is_writing(struct thr_pool *pool, u64 run)
{
	struct thr_merge *merge = &pool->index->merge;

	return merge->count && (run == merge->dealer.up.run.id || run == merge->dealer.rest.run.id);
}

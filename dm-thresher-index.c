// SPDX-License-Identifier: GPL-2.0-only
/*
 * The index: Skippy's levels with BVSM's windows.
 *
 * Entries arrive in span order in the bottom window. When a window closes, its
 * first entry for each chunk moves to the open window of the level above, and
 * the others stay behind as a closed run. Each entry is thus stored once.
 *
 * An entry that stayed behind has an earlier one for its chunk in the same
 * window, so only a snapshot taken inside that window can need it. A lookup
 * therefore reads the open windows, and on each level the one closed run that
 * began before the snapshot and did not end before it.
 *
 * This file has the bottom window, which is in memory, and the lookup.
 */

#include "levels.h"
#include "pool.h"

struct thr_index *thr_index_create(const struct thr_window_policy *policy)
{
	struct thr_index *index = kvzalloc(sizeof(*index), GFP_KERNEL);

	if (!index)
		return NULL;
	index->policy = *policy;
	index->window.log = kvcalloc(policy->max, sizeof(*index->window.log), GFP_KERNEL);
	if (index->window.log)
		return index;
	kvfree(index);
	return NULL;
}

void thr_index_destroy(struct thr_index *index)
{
	if (index)
		kvfree(index->window.log);
	kvfree(index);
}

size_t thr_index_memory(const struct thr_index *index)
{
	return sizeof(*index) + index->policy.max * sizeof(*index->window.log);
}

const struct thr_index_stats *thr_index_stats(const struct thr_index *index)
{
	return &index->stats;
}

u64 thr_index_entries(struct thr_pool *pool)
{
	return pool->counters[THR_RUN_ENTRIES] + pool->index->window.count;
}

u64 thr_index_sectors(struct thr_pool *pool)
{
	/* The bottom window shares the tree's nodes; 32 bytes an entry is an estimate. */
	return (pool->counters[THR_RUN_BLOCKS] << THR_BLOCK_SHIFT) +
	       DIV_ROUND_UP(pool->index->window.count, 16);
}

static struct thr_entry *entry_of(const struct rb_node *node)
{
	return &rb_entry(node, struct thr_window_entry, node)->entry;
}

static struct thr_key window_key(unsigned int position)
{
	return thr_key(THR_KEY_WINDOW, 0, position / THR_PART_ROWS, 0);
}

/* Does @chunk sort between the newest entry and its successor, as in a long write? */
static bool follows_newest(const struct thr_window *window, u64 chunk)
{
	return window->count && window->log[window->count - 1].entry.chunk < chunk &&
	       (!window->above || chunk < entry_of(window->above)->chunk);
}

static void window_insert(struct thr_window *window, const struct thr_entry *entry)
{
	struct thr_window_entry *added = &window->log[window->count];
	struct rb_node **link = &window->sorted.rb_node, *parent = NULL;
	bool seen = false;

	if (follows_newest(window, entry->chunk)) {
		parent = &added[-1].node;
		link = &parent->rb_right;
	} else {
		window->above = NULL;
	}
	while (*link) {
		parent = *link;
		seen |= entry_of(parent)->chunk == entry->chunk;
		if (entry->chunk < entry_of(parent)->chunk) {
			window->above = parent;
			link = &parent->rb_left;
		} else {
			link = &parent->rb_right;
		}
	}
	added->entry = *entry;
	rb_link_node(&added->node, parent, link);
	rb_insert_color(&added->node, &window->sorted);
	window->count++;
	window->distinct += !seen;
}

/* The first entry that is not before @chunk and @span. */
static struct rb_node *window_seek(struct thr_window *window, u64 chunk, u64 span)
{
	struct rb_node *node = window->sorted.rb_node, *found = NULL;

	while (node) {
		const struct thr_entry *entry = entry_of(node);

		if (entry->chunk < chunk || (entry->chunk == chunk && entry->span < span)) {
			node = node->rb_right;
		} else {
			found = node;
			node = node->rb_left;
		}
	}
	return found;
}

/* Leaves the entries in the log's memory. */
static int window_empty(struct thr_pool *pool)
{
	struct thr_window *window = &pool->index->window;
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < window->saved; i += THR_PART_ROWS)
		r = thr_tree_delete(pool, window_key(i));
	*window = (struct thr_window){ .log = window->log };
	pool->dirty = true;
	return r;
}

int thr_index_load(struct thr_pool *pool)
{
	struct thr_window *window = &pool->index->window;
	struct thr_part *part = &pool->part;
	unsigned int i;
	u64 span = 0;

	*window = (struct thr_window){ .log = window->log };
	pool->index->unchecked = U64_MAX;
	do {
		int r = thr_part_read(pool, window_key(window->count), part);

		if (r)
			return r;
		for (i = 0; i < part->count; span = part->entries[i++].span) {
			if (window->count + 1 >= pool->index->policy.max ||
			    part->entries[i].span < span ||
			    part->entries[i].span > pool->counters[THR_LAST_SPAN] ||
			    part->entries[i].chunk >= THR_MAX_SECTORS)
				return thr_damage(pool, "the index's open window is malformed");
			window_insert(window, &part->entries[i]);
		}
	} while (part->count == THR_PART_ROWS);
	window->saved = window->count;
	return 0;
}

int thr_index_save(struct thr_pool *pool)
{
	struct thr_window *window = &pool->index->window;
	struct thr_part *part = &pool->part;

	while (window->saved < window->count) {
		unsigned int first = round_down(window->saved, THR_PART_ROWS), i;
		int r;

		part->count = min(window->count - first, THR_PART_ROWS);
		for (i = 0; i < part->count; i++)
			part->entries[i] = window->log[first + i].entry;
		r = thr_part_write(pool, window_key(first), part);
		if (r)
			return r;
		window->saved = first + part->count;
	}
	return 0;
}

static int window_close(struct thr_pool *pool)
{
	struct thr_index *index = pool->index;
	struct thr_window *window = &index->window;
	struct rb_node *node;
	int r = 0;

	thr_dealer_begin(&index->dealer, window->log[0].entry.span,
			 window->log[window->count - 1].entry.span);
	for (node = rb_first(&window->sorted); !r && node; node = rb_next(node))
		r = thr_dealer_add(pool, &index->dealer, entry_of(node));
	return r ?: thr_dealer_finish(pool, &index->dealer, 0) ?: window_empty(pool);
}

int thr_window_purge(struct thr_pool *pool)
{
	struct thr_window *window = &pool->index->window;
	unsigned int count = window->count, i;
	int r;

	/* Judging an entry may look it up, so the dead are only marked at first. */
	for (i = 0; i < count; i++) {
		r = thr_entry_is_live(pool, &window->log[i].entry);
		if (r < 0)
			return r;
		if (!r)
			window->log[i].entry.floor = THR_MAX_ID;
	}

	r = window_empty(pool);
	for (i = 0; i < count; i++)
		if (window->log[i].entry.floor != THR_MAX_ID)
			window_insert(window, &window->log[i].entry);
	return r;
}

int thr_index_add(struct thr_pool *pool, const struct thr_entry *entry)
{
	struct thr_index *index = pool->index;
	struct thr_window *window = &index->window;

	lockdep_assert_held(&pool->commit_lock);
	if (thr_pool_failed(pool))
		return -EIO;
	window_insert(window, entry);
	pool->counters[THR_LAST_SPAN] = entry->span;
	pool->dirty = true;
	if (!thr_window_is_due(&index->policy, 0, window->count, window->distinct))
		return 0;
	return thr_pool_fail(pool, window_close(pool), "closing a window of the index");
}

static void window_scan(struct thr_window *window, struct thr_scan *scan)
{
	struct rb_node *node = window_seek(window, scan->first, scan->since);

	while (node) {
		const struct thr_entry *entry = entry_of(node);

		if (entry->chunk > scan->last) {
			scan->next = min(scan->next, entry->chunk);
			return;
		}
		if (entry->span < scan->since) {
			node = window_seek(window, entry->chunk, scan->since);
			continue;
		}
		scan->visit(scan->context, entry);
		node = rb_next(node);
		if (node && entry_of(node)->chunk == entry->chunk)
			node = window_seek(window, entry->chunk + 1, scan->since);
	}
}

static int consult(struct thr_pool *pool, const struct thr_run *run, struct thr_scan *scan)
{
	pool->index->stats.scan_runs++;
	pool->index->stats.scan_entries += run->entries;
	return thr_run_scan(pool, run->id, scan);
}

static int scan_open(struct thr_pool *pool, struct thr_scan *scan)
{
	struct thr_key key = thr_key(THR_KEY_OPEN, 0, 0, 0);
	struct thr_run run;
	int r;

	for (; !(r = thr_run_next(pool, &key, true, &run)); key.major++) {
		if (run.last_span < scan->since || run.first_span >= scan->until)
			continue;
		r = consult(pool, &run, scan);
		if (r)
			return r;
	}
	return r == -ENOENT ? 0 : r;
}

static int scan_closed(struct thr_pool *pool, struct thr_scan *scan)
{
	u64 level = 0;

	for (;;) {
		struct thr_key key = thr_key(THR_KEY_CLOSED, level, scan->since, 0);
		struct thr_run run;
		int r = thr_run_next(pool, &key, true, &run);

		if (r)
			return r == -ENOENT ? 0 : r;
		level = thr_key_first(key);
		if (key.major < scan->since)
			continue;
		if (run.first_span < scan->since) {
			r = consult(pool, &run, scan);
			if (r)
				return r;
		}
		level++;
	}
}

int thr_index_scan(struct thr_pool *pool, struct thr_scan *scan)
{
	struct thr_index *index = pool->index;
	struct thr_window *window = &index->window;

	lockdep_assert_held(&pool->lock);
	if (thr_pool_failed(pool))
		return -EIO;
	scan->next = U64_MAX;
	index->stats.scans++;
	if (scan->since > pool->counters[THR_LAST_SPAN])
		return 0;

	if (window->count && window->log[0].entry.span < scan->until) {
		index->stats.scan_runs++;
		index->stats.scan_entries += window->count;
		window_scan(window, scan);
	}
	return scan_open(pool, scan) ?: scan_closed(pool, scan);
}

static void keep_first(void *context, const struct thr_entry *entry)
{
	struct thr_entry *first = context;

	if (entry->span < first->span)
		*first = *entry;
}

int thr_index_find(struct thr_pool *pool, u64 chunk, u64 since, struct thr_entry *entry)
{
	struct thr_scan scan = {
		.first = chunk, .last = chunk, .since = since, .until = U64_MAX,
		.visit = keep_first, .context = entry,
	};

	entry->span = U64_MAX;
	return thr_index_scan(pool, &scan) ?: entry->span == U64_MAX ? -ENOENT : 0;
}

static int walk_runs(struct thr_pool *pool, enum thr_key_type type, struct thr_run_reader *reader,
		     int (*visit)(void *, const struct thr_entry *), void *context)
{
	struct thr_key key = thr_key(type, 0, 0, 0);
	struct thr_run run;
	int r;

	for (; !(r = thr_run_next(pool, &key, true, &run)); key.major++) {
		for (r = thr_run_open(pool, reader, run.id); !r && !reader->done;)
			r = visit(context, &reader->entry) ?: thr_run_advance(pool, reader);
		if (r)
			return r;
	}
	return r == -ENOENT ? 0 : r;
}

int thr_index_walk(struct thr_pool *pool, int (*visit)(void *, const struct thr_entry *),
		   void *context)
{
	struct thr_run_reader *reader = pool->index->merge.readers;
	struct thr_window *window = &pool->index->window;
	unsigned int i;
	int r;

	/* Writes wait for the locks, so it takes the merge's reader and allocates none. */
	thr_index_cancel(pool);
	r = walk_runs(pool, THR_KEY_OPEN, reader, visit, context) ?:
	    walk_runs(pool, THR_KEY_CLOSED, reader, visit, context);
	for (i = 0; !r && i < window->count; i++)
		r = visit(context, &window->log[i].entry);
	return r;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The redirect log and the list of restores: what the volume holds and the
 * master does not yet.
 *
 * Redirects are the live slots of their region, whose segments list them, so
 * the map here is rebuilt at activation. row_limit bounds it. The log's order
 * is that of the spans, so each bucket is one stretch of it.
 */

#include "pool.h"

static struct thr_redirect *redirect_of(const struct rb_node *node)
{
	return node ? rb_entry(node, struct thr_redirect, node) : NULL;
}

struct thr_redirect *thr_redirect_first(struct thr_pool *pool, u64 chunk)
{
	struct rb_node *node = pool->row.redirects.rb_node, *found = NULL;

	while (node) {
		if (redirect_of(node)->chunk < chunk) {
			node = node->rb_right;
		} else {
			found = node;
			node = node->rb_left;
		}
	}
	return redirect_of(found);
}

struct thr_redirect *thr_redirect_next(struct thr_redirect *redirect)
{
	return redirect_of(rb_next(&redirect->node));
}

struct thr_redirect *thr_redirect_find(struct thr_pool *pool, u64 chunk, u64 snapshot)
{
	struct rb_node *node = pool->row.redirects.rb_node;
	struct thr_redirect *found = NULL;

	while (node) {
		struct thr_redirect *redirect = redirect_of(node);

		if (redirect->chunk < chunk ||
		    (redirect->chunk == chunk && redirect->span < snapshot)) {
			found = redirect;
			node = node->rb_right;
		} else {
			node = node->rb_left;
		}
	}
	return found && found->chunk == chunk ? found : NULL;
}

bool thr_redirect_within(struct thr_pool *pool, u64 first, u64 last)
{
	struct thr_redirect *redirect = thr_redirect_first(pool, first);

	return redirect && redirect->chunk <= last;
}

/* A new redirect goes after the others of its chunk. */
static bool redirect_less(struct rb_node *one, const struct rb_node *other)
{
	return redirect_of(one)->chunk < redirect_of(other)->chunk;
}

static void add_spare(struct thr_row *row, struct thr_redirect *redirect)
{
	list_add(&redirect->list, &row->spares);
	row->nr_spares++;
}

static bool is_reserve(struct thr_row *row, const struct thr_redirect *redirect)
{
	return (uintptr_t)redirect - (uintptr_t)row->reserve < sizeof(row->reserve);
}

static bool stock_up(struct thr_row *row, unsigned long count, gfp_t flags)
{
	while (row->nr_spares < count) {
		struct thr_redirect *redirect = kmalloc(sizeof(*redirect), flags);

		if (!redirect)
			return false;
		add_spare(row, redirect);
	}
	return true;
}

bool thr_redirects_provide(struct thr_pool *pool, unsigned int count)
{
	/* Reclaim may be waiting for this very write. */
	return stock_up(&pool->row, pool->row.promised + count, GFP_NOWAIT | __GFP_NOWARN);
}

static int insert(struct thr_pool *pool, const struct thr_entry *entry)
{
	struct thr_row *row = &pool->row;
	struct thr_redirect *redirect;

	/* Only recovery comes without having provided. */
	if (!stock_up(row, 1, GFP_KERNEL))
		return thr_refuse(pool, -ENOMEM, "no memory for the redirects");
	redirect = list_first_entry(&row->spares, struct thr_redirect, list);
	list_move_tail(&redirect->list, &row->log);
	row->nr_spares--;

	redirect->chunk = entry->chunk;
	redirect->span = entry->span;
	redirect->source = (struct thr_source){ entry->location, entry->csum };
	redirect->dead = 0;

	spin_lock(&pool->map_lock);
	rb_add(&redirect->node, &row->redirects, redirect_less);
	WRITE_ONCE(row->count, row->count + 1);
	spin_unlock(&pool->map_lock);
	return 0;
}

static void add_dead(struct thr_row *row, struct thr_redirect *redirect, unsigned long count)
{
	redirect->dead += count;
	row->dead += count;
}

static void forget(struct thr_pool *pool, struct thr_redirect *redirect)
{
	struct thr_row *row = &pool->row;

	spin_lock(&pool->map_lock);
	rb_erase(&redirect->node, &row->redirects);
	WRITE_ONCE(row->count, row->count - 1);
	spin_unlock(&pool->map_lock);
	row->dead -= redirect->dead;
	list_del(&redirect->list);
	if (is_reserve(row, redirect))
		add_spare(row, redirect);
	else
		kfree(redirect);
}

static struct thr_redirect *oldest(struct thr_pool *pool)
{
	return list_first_entry_or_null(&pool->row.log, struct thr_redirect, list);
}

int thr_redirect_add(struct thr_pool *pool, const struct thr_entry *entry)
{
	struct thr_redirect *old = thr_redirect_find(pool, entry->chunk, THR_VOLUME);
	u64 between = 0, location;
	int r = 0;

	if (old && old->span != entry->span)
		r = thr_snapshot_newest(pool, entry->span, &between);
	r = r ?: insert(pool, entry);
	if (r || !old || between > old->span)
		return r;

	/* It keeps its place in the log until the cleaner gets there. */
	if (old != oldest(pool))
		add_dead(&pool->row, list_entry(old->list.next, struct thr_redirect, list),
			 old->dead + 1);
	/* Its space is reused only after a checkpoint, which makes the new one durable. */
	location = old->source.location;
	forget(pool, old);
	return thr_slot_kill(pool, location);
}

int thr_redirect_retire(struct thr_pool *pool, u64 location)
{
	struct thr_redirect *redirect = oldest(pool);
	int r = 0;

	while (!r && redirect && redirect->source.location <= location) {
		u64 id = thr_location_segment(redirect->source.location);
		struct thr_mask slots = {};

		do {
			__set_bit(thr_location_slot(redirect->source.location), slots.bits);
			forget(pool, redirect);
			redirect = oldest(pool);
		} while (redirect && redirect->source.location <= location &&
			 thr_location_segment(redirect->source.location) == id);
		r = thr_segment_kill(pool, id, &slots);
	}
	return r;
}

static void set_restores(struct thr_pool *pool, unsigned int count)
{
	spin_lock(&pool->map_lock);
	WRITE_ONCE(pool->row.nr_restores, count);
	spin_unlock(&pool->map_lock);
}

int thr_restore_begin(struct thr_pool *pool, u64 source, u64 span, u64 chunks)
{
	struct thr_row *row = &pool->row;

	if (row->nr_restores == THR_MAX_RESTORES || source >= span ||
	    span > pool->counters[THR_LAST_SNAPSHOT] || chunks > thr_volume_chunks(pool) ||
	    (row->nr_restores && span <= row->restores[row->nr_restores - 1].span))
		return thr_damage(pool, "the restore of snapshot %llu is malformed", source);
	row->restores[row->nr_restores] = (struct thr_restore){ source, span, 0, chunks };
	set_restores(pool, row->nr_restores + 1);
	return 0;
}

int thr_restore_advance(struct thr_pool *pool, u64 cursor, u64 chunks)
{
	struct thr_row *row = &pool->row;
	struct thr_restore *restore = row->restores;
	u64 source = restore->source, span = restore->span;

	if (!row->nr_restores || (cursor != U64_MAX && cursor > thr_volume_chunks(pool)))
		return thr_damage(pool, "the journal advances a restore that cannot be");
	restore->cursor = cursor;
	restore->chunks -= min(chunks, restore->chunks);
	if (cursor != U64_MAX)
		return 0;

	memmove(restore, restore + 1, (row->nr_restores - 1) * sizeof(*restore));
	set_restores(pool, row->nr_restores - 1);
	row->restored++;
	return thr_tree_delete(pool, thr_key(THR_KEY_RESTORE, 0, span, source)) ?:
	       thr_snapshot_drop_hidden(pool, source);
}

bool thr_restore_needs(struct thr_pool *pool, u64 snapshot)
{
	unsigned int i;

	for (i = 0; i < pool->row.nr_restores; i++)
		if (pool->row.restores[i].source == snapshot)
			return true;
	return false;
}

static int load_segment(struct thr_pool *pool, const struct thr_segment *segment, u64 *span)
{
	unsigned long before = pool->row.count;
	struct thr_part *part = &pool->part;
	unsigned int index, i;

	for (index = 0; index < thr_segment_parts(segment); index++) {
		int r = thr_segment_list(pool, segment, index, part);

		if (r)
			return r;
		for (i = 0; i < part->count; *span = part->entries[i++].span) {
			const struct thr_entry *entry = &part->entries[i];

			if (entry->chunk >= thr_volume_chunks(pool) || entry->span < *span ||
			    entry->span > pool->counters[THR_LAST_SNAPSHOT])
				return thr_damage(pool, "a redirect in segment %#llx is malformed",
						  segment->id);
			r = insert(pool, entry);
			if (r)
				return r;
		}
	}
	if (before && pool->row.count > before)
		add_dead(&pool->row, list_last_entry(&pool->row.log, struct thr_redirect, list),
			 segment->slots - (pool->row.count - before));
	return 0;
}

void thr_row_init(struct thr_pool *pool)
{
	unsigned int i;

	INIT_LIST_HEAD(&pool->row.log);
	INIT_LIST_HEAD(&pool->row.spares);
	for (i = 0; i < THR_BATCH_ITEMS; i++)
		add_spare(&pool->row, &pool->row.reserve[i]);
}

int thr_row_load(struct thr_pool *pool)
{
	struct thr_segment segment = {};
	u64 span = 0;
	int r;

	do {
		r = thr_segment_next(pool, THR_REGION_REDIRECT, segment.id + 1, &segment) ?:
		    load_segment(pool, &segment, &span);
	} while (!r);

	if (r == -ENOENT && pool->row.count != pool->regions[THR_REGION_REDIRECT].live)
		return thr_damage(pool, "the redirect log has %lu chunks instead of %llu",
				  pool->row.count, pool->regions[THR_REGION_REDIRECT].live);
	return r == -ENOENT ? 0 : r;
}

void thr_row_destroy(struct thr_pool *pool)
{
	struct thr_redirect *spare, *next;

	while (oldest(pool)) {
		forget(pool, oldest(pool));
		cond_resched();
	}
	list_for_each_entry_safe(spare, next, &pool->row.spares, list) {
		if (!is_reserve(&pool->row, spare)) {
			list_del(&spare->list);
			pool->row.nr_spares--;
			kfree(spare);
		}
	}
}

u64 thr_row_oldest(struct thr_pool *pool)
{
	u64 span = oldest(pool) ? oldest(pool)->span : U64_MAX;

	return pool->row.nr_restores ? min(span, pool->row.restores[0].span) : span;
}

u64 thr_row_backlog(struct thr_pool *pool)
{
	u64 chunks = pool->row.count;
	unsigned int i;

	for (i = 0; i < pool->row.nr_restores; i++)
		chunks += pool->row.restores[i].chunks;
	return chunks;
}

void thr_row_drain_begin(struct thr_pool *pool)
{
	mutex_lock(&pool->lock);
	pool->row.draining++;
	mutex_unlock(&pool->lock);
}

void thr_row_drain_end(struct thr_pool *pool)
{
	mutex_lock(&pool->lock);
	pool->row.draining--;
	mutex_unlock(&pool->lock);
}

bool thr_master_is_complete(struct thr_pool *pool)
{
	return !READ_ONCE(pool->row.count) && !READ_ONCE(pool->row.nr_restores);
}

bool thr_read_is_direct(struct thr_pool *pool, u64 sector, unsigned int sectors)
{
	u64 first = thr_chunk_of(pool, sector), last = thr_chunk_of(pool, sector + sectors - 1);
	bool direct = thr_master_is_complete(pool);

	/* A hole opens before its redirect or restore ends, each under pool->map_lock. */
	smp_rmb();
	if (direct && !READ_ONCE(pool->holes.count))
		return true;
	spin_lock(&pool->map_lock);
	direct = !pool->row.nr_restores && !thr_redirect_within(pool, first, last) &&
		 !thr_holes_near(pool, first, last);
	spin_unlock(&pool->map_lock);
	return direct;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Keeps the current table of seals up to date, in two kinds of step.
 *
 * *Moving* takes the table from the snapshot that it describes to the newest. Each
 * chunk that changed between them has its capture compared with its seal, and then
 * loses the seal. The index says which, so the old snapshot stays, hidden if it
 * has been deleted, until the move is over. *Filling* reads the chunks that the
 * snapshot shares with the master and that have no seal.
 *
 * A crash undoes both, and may bring the old snapshot back. That is harmless
 * while a later one has every write captured; otherwise a checkpoint comes first.
 */

#include "pool.h"
#include "view.h"

/* The table stops growing at this share of the fast tier. */
#define POOL_SHARE 4

u64 thr_reseal_backlog(struct thr_pool *pool)
{
	const struct thr_seals *seals = &pool->seals;
	u64 chunks = thr_volume_chunks(pool), left = chunks - seals->frontier + seals->unsealed;

	if (!pool->counters[THR_SNAPSHOTS])
		return 0;
	if (!seals->is_current)
		left += thr_seals_captures(pool) + thr_row_backlog(pool);
	/* A crash would undo what no checkpoint has. */
	return clamp_t(u64, left, seals->unsaved, chunks);
}

/* Can anybody still read it? Returns 1 or 0. */
static int is_read(struct thr_pool *pool, u64 id)
{
	return thr_restore_needs(pool, id) ? 1 : thr_snapshot_is_visible(pool, id);
}

static int newest_read(struct thr_pool *pool, u64 span, u64 *id)
{
	for (;; span = *id - 1) {
		int r = thr_snapshot_newest(pool, span, id);

		if (r || !*id)
			return r;
		r = is_read(pool, *id);
		if (r)
			return min(r, 0);
	}
}

/* Which snapshot should the table describe? 0 for none. */
static int choose_target(struct thr_pool *pool, u64 *target)
{
	struct thr_seals *seals = &pool->seals;
	int r;

	*target = pool->settings[THR_SET_SEAL] ? seals->target : 0;
	if (!pool->settings[THR_SET_SEAL] || seals->target != seals->base || seals->is_current)
		return 0;
	r = newest_read(pool, pool->counters[THR_LAST_SNAPSHOT], target);
	seals->is_current = !r && *target == seals->base;
	if (r || *target <= pool->cmt.clock)
		return r;

	/* The master has yet to get what the later ones have in redirects. */
	r = newest_read(pool, pool->cmt.clock, target);
	*target = max(*target, seals->base);
	return r;
}

static struct thr_key unsealed_key(struct thr_pool *pool, u64 page)
{
	return thr_key(THR_KEY_UNSEALED, pool->seals.table, page, 0);
}

/* Records that @count chunks of a page want a seal, or with @more that many more. */
static int set_unsealed(struct thr_pool *pool, u64 page, u64 count, bool more)
{
	struct thr_key key = unsealed_key(pool, page);
	__le64 value = 0;
	int r = thr_tree_get(pool, key, &value, sizeof(value));

	if (r && r != -ENOENT)
		return r;
	if (more)
		count = min_t(u64, count + le64_to_cpu(value), THR_PAGE_SEALS);
	if (count == le64_to_cpu(value))
		return 0;
	pool->seals.unsealed += count - le64_to_cpu(value);
	value = cpu_to_le64(count);
	return count ? thr_tree_put(pool, key, &value, sizeof(value)) : thr_tree_delete(pool, key);
}

static int verify_capture(struct thr_pool *pool, u64 chunk, u32 seal)
{
	struct thr_source source;
	int r = thr_cst_lookup(pool, pool->seals.base, chunk, &source);

	if (r || !source.location || source.csum == THR_CSUM_LOST ||
	    thr_seal_of(source.csum) == seal)
		return r;
	thr_damage(pool, "chunk %llu of the master had changed when it was captured", chunk);
	return thr_lost_add(pool, source.location);
}

/* Takes the seals of one page from the changed chunks, and moves *@bit past them. */
static int unseal_page(struct thr_pool *pool, const struct thr_changes *changes, unsigned int *bit)
{
	struct thr_seals *seals = &pool->seals;
	u64 page = thr_seal_page_of(changes->first + *bit), chunk;
	u64 end = min((page + 1) * THR_PAGE_SEALS, seals->frontier);
	bool forward = changes->since == seals->base;
	unsigned int count = 0;
	__le32 *seal;
	int r = 0;

	for (; !r && *bit < THR_CHANGES_STEP && (chunk = changes->first + *bit) < end; count++) {
		r = thr_seal_get(pool, seals->table, chunk, &seal);
		if (!r && *seal && forward)
			r = verify_capture(pool, chunk, le32_to_cpu(*seal));
		if (!r)
			*seal = 0;
		*bit = find_next_bit(changes->changed, THR_CHANGES_STEP, *bit + 1);
	}
	if (r) {
		memset(seals->pages, 0, sizeof(seals->pages));
		return r;
	}
	/* They are changes again once a snapshot follows. */
	if (!forward)
		seals->captured_at_base -= min_t(u64, count, seals->captured_at_base);
	return thr_seal_put(pool, seals->table) ?: set_unsealed(pool, page, count, true);
}

/* Does that for a stretch from *@cursor, which becomes U64_MAX at the end. */
static int unseal_changes(struct thr_pool *pool, u64 since, u64 until, u64 *cursor)
{
	struct thr_changes *changes = &pool->work.changes;
	unsigned int bit;
	int r;

	changes->since = since;
	changes->until = until;
	changes->pending = false;
	changes->next = *cursor;
	r = thr_changes_step(pool, changes);
	bit = find_first_bit(changes->changed, THR_CHANGES_STEP);
	while (!r && bit < THR_CHANGES_STEP && changes->first + bit < pool->seals.frontier)
		r = unseal_page(pool, changes, &bit);
	if (!r)
		*cursor = changes->next < pool->seals.frontier ? changes->next : U64_MAX;
	return r;
}

/* From now on the table describes snapshot @id alone, or none. */
static int arrive(struct thr_pool *pool, u64 id)
{
	struct thr_seals *seals = &pool->seals;
	u64 base = seals->base, target = seals->target;
	int r = 0;

	seals->base = id;
	seals->target = id;
	seals->cursor = 0;
	seals->is_current = false;
	if (id == pool->counters[THR_LAST_SNAPSHOT])
		seals->captured_at_base = seals->captured_at_newest;
	pool->work.seal_from = 0;
	pool->dirty = true;

	if (base)
		r = thr_snapshot_drop_hidden(pool, base);
	if (!r && target != base && target != id)
		r = thr_snapshot_drop_hidden(pool, target);
	if (!r && id < base)
		r = thr_pool_checkpoint(pool);
	return thr_pool_fail(pool, r ?: thr_cmt_update(pool), "moving the seals on");
}

static int end_table(struct thr_pool *pool)
{
	pool->seals.frontier = 0;
	pool->seals.unsealed = 0;
	pool->seals.stuck = false;
	return arrive(pool, 0);
}

static int discard_table(struct thr_pool *pool, u64 table)
{
	return thr_tree_put(pool, thr_key(THR_KEY_GARBAGE, THR_GARBAGE_SEALS, table, 0), NULL, 0);
}

static int move(struct thr_pool *pool)
{
	struct thr_seals *seals = &pool->seals;
	u64 target, cursor = seals->cursor;
	int r = choose_target(pool, &target);

	if (r || target == seals->base)
		return r;
	if (!target)
		return discard_table(pool, seals->table) ?: end_table(pool) ?: 1;
	if (!seals->base) {
		seals->table++;
		memset(seals->pages, 0, sizeof(seals->pages));
		return arrive(pool, target) ?: 1;
	}

	seals->target = target;
	pool->dirty = true;
	r = unseal_changes(pool, min(seals->base, target), max(seals->base, target), &cursor);
	if (r || cursor == U64_MAX)
		return r ?: arrive(pool, target) ?: 1;
	seals->cursor = cursor;
	return 1;
}

/* Does a chunk want a seal? Returns 1 or 0, and points *@seal at its place. */
static int wants_seal(struct thr_pool *pool, u64 chunk, __le32 **seal)
{
	struct thr_source source;
	int r = thr_seal_get(pool, pool->seals.table, chunk, seal);

	if (r || **seal)
		return r;
	return thr_seal_source(pool, chunk, &source) ?: !source.location;
}

/* Seals a batch from *@next, within a page and before @end. Returns how many it could not read. */
static int fill_batch(struct thr_pool *pool, u64 *next, u64 end)
{
	struct thr_batch *batch = &pool->work.batch;
	int r = 0, unread = 0;
	struct thr_item *item;
	u64 first = *next;
	__le32 *seal;

	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	for (; r >= 0 && *next < end && batch->count < batch->capacity; ++*next) {
		r = wants_seal(pool, *next, &seal);
		if (r > 0)
			thr_batch_insert(batch, *next);
	}
	if (r < 0)
		return r;
	thr_pool_unlock_all(pool);
	thr_batch_sum_master(pool, batch);
	thr_pool_lock_all(pool);

	/* As for any read of the master, it counts only if no capture came in between. */
	r = thr_pool_tend(pool) ?: thr_seal_get(pool, pool->seals.table, first, &seal);
	for (item = batch->items; r >= 0 && item < batch->items + batch->count; item++) {
		r = wants_seal(pool, item->entry.chunk, &seal);
		if (r > 0 && item->error)
			unread++;
		else if (r > 0)
			*seal = cpu_to_le32(thr_seal_of(item->entry.csum));
	}
	if (r >= 0)
		return thr_seal_put(pool, pool->seals.table) ?: unread;
	memset(pool->seals.pages, 0, sizeof(pool->seals.pages));
	return r;
}

static bool may_grow(struct thr_pool *pool)
{
	/* Two pages fill a block. */
	u64 sectors = thr_seal_page_of(pool->seals.frontier) * THR_BLOCK_SECTORS / 2;

	return pool->seals.frontier < thr_volume_chunks(pool) &&
	       sectors < thr_space_fast(pool) / POOL_SHARE &&
	       !thr_space_is_below(pool, pool->settings[THR_SET_LOW_WATER] / 2);
}

static int fill_frontier(struct thr_pool *pool)
{
	u64 next = pool->seals.frontier, page = thr_seal_page_of(next);
	int r = fill_batch(pool, &next, min((page + 1) * THR_PAGE_SEALS, thr_volume_chunks(pool)));

	if (r < 0)
		return r;
	pool->seals.frontier = next;
	return thr_pool_fail(pool, set_unsealed(pool, page, r, true), "sealing") ?: 1;
}

/* A page with chunks that cannot be read keeps its record, for the next round. */
static int fill_unsealed(struct thr_pool *pool)
{
	struct thr_key key = unsealed_key(pool, thr_seal_page_of(pool->work.seal_from));
	int r = thr_tree_next(pool, &key, NULL, 0), left = 0;
	u64 chunk, end, next;
	__le32 *seal;

	if (r)
		return r == -ENOENT ? 0 : r;
	if (key.major > thr_seal_page_of(pool->seals.frontier))
		return thr_damage(pool, "a record of unsealed chunks is malformed");
	chunk = key.major * THR_PAGE_SEALS;
	end = min(chunk + THR_PAGE_SEALS, pool->seals.frontier);
	next = max(chunk, pool->work.seal_from);
	r = fill_batch(pool, &next, end);
	if (r < 0)
		return r;
	pool->work.sealed_at = ktime_get_real_seconds();
	pool->work.seal_from = next < end ? next : chunk + THR_PAGE_SEALS;
	if (next < end)
		return 1;

	for (; chunk < end; chunk++) {
		r = wants_seal(pool, chunk, &seal);
		if (r < 0)
			return r;
		left += r;
	}
	return set_unsealed(pool, key.major, left, false) ?: 1;
}

static int fill(struct thr_pool *pool)
{
	struct thr_work *work = &pool->work;
	s64 now = ktime_get_real_seconds();

	if (!pool->seals.base || !pool->settings[THR_SET_SEAL])
		return 0;
	if (may_grow(pool))
		return fill_frontier(pool);
	/* The master may have been away. */
	if (now < work->sealed_at || now >= work->sealed_at + THR_SEAL_RETRY)
		work->seal_from = 0;
	return fill_unsealed(pool);
}

/* To start over would seal whatever the master holds by now, so the table stays as it is. */
static int stop_at_damage(struct thr_pool *pool, int r)
{
	if (r != -EILSEQ)
		return r;
	thr_log(pool->config.name, "sealing has stopped at damage; run thresher repair");
	pool->seals.stuck = true;
	return 1;
}

int thr_reseal_step(struct thr_pool *pool)
{
	struct thr_work *work = &pool->work;
	int r = 0;

	/* In turns, or frequent snapshots would leave no time for filling. */
	work->sealed_last = !work->sealed_last;
	if (!pool->seals.stuck)
		r = work->sealed_last ? fill(pool) ?: move(pool) : move(pool) ?: fill(pool);
	if (!r && pool->seals.unsaved)
		return thr_pool_checkpoint(pool) ?: 1;
	return stop_at_damage(pool, r);
}

static bool lacks_space(struct thr_pool *pool)
{
	return pool->space.wanted || pool->room.asked ||
	       thr_space_is_below(pool, pool->settings[THR_SET_LOW_WATER]);
}

int thr_reseal_is_urgent(struct thr_pool *pool)
{
	const struct thr_seals *seals = &pool->seals;
	u64 target;
	int r;

	if (!seals->base)
		return 0;
	r = choose_target(pool, &target);
	if (r || target == seals->base || !target)
		return r ?: !target;
	if (seals->stuck && !lacks_space(pool))
		return 0;
	r = is_read(pool, seals->base);
	if (r > 0)
		r = is_read(pool, target);
	return r < 0 ? r : !r;
}

/* A damaged table must not keep the space that the volume needs. */
static int release_base(struct thr_pool *pool)
{
	int r = move(pool);

	if (r != -EILSEQ || !pool->seals.stuck)
		return stop_at_damage(pool, r);
	thr_log(pool->config.name, "the pool is short of space: turning the damaged seals off");
	WRITE_ONCE(pool->settings[THR_SET_SEAL], false);
	return move(pool);
}

static struct thr_key doubt_key(u64 last)
{
	return thr_key(THR_KEY_DOUBT, 0, last, 0);
}

/* Drops a table whose snapshots have all gone. */
static int end_doubt(struct thr_pool *pool)
{
	struct thr_doubt doubt;
	u64 before = 0, newest;
	int r;

	for (;; before = doubt.last) {
		r = thr_doubt_next(pool, before + 1, &doubt) ?:
		    thr_snapshot_newest(pool, doubt.last, &newest);
		if (r)
			return r == -ENOENT ? 0 : r;
		if (newest <= before)
			break;
	}
	if (doubt.last == pool->seals.doubted)
		pool->seals.doubted = before;
	return thr_tree_delete(pool, doubt_key(doubt.last)) ?:
	       (doubt.table ? discard_table(pool, doubt.table) : 0) ?: 1;
}

int thr_reseal_release(struct thr_pool *pool)
{
	int r = thr_reseal_is_urgent(pool);

	return (r > 0 ? release_base(pool) : r) ?: end_doubt(pool);
}

/* Moves the table to the newest snapshot, and verifies the captures since. */
static int catch_up(struct thr_pool *pool)
{
	u64 cursor = 0;
	int r;

	do {
		r = thr_pool_tend(pool) ?: move(pool);
	} while (r > 0);
	while (!r && pool->seals.base && cursor != U64_MAX)
		r = thr_pool_tend(pool) ?: unseal_changes(pool, pool->seals.base, U64_MAX, &cursor);
	return r;
}

int thr_reseal_doubt(struct thr_pool *pool)
{
	u64 last = pool->counters[THR_LAST_SNAPSHOT], table;
	struct thr_seals *seals = &pool->seals;
	struct thr_disk_doubt disk;
	int r = catch_up(pool) ?: min(thr_regions_close(pool, true), 0);

	if (r)
		return r;
	table = seals->base ? seals->table : 0;
	if (last > seals->doubted) {
		disk.table = cpu_to_le64(table);
		disk.last_segment = cpu_to_le64(pool->counters[THR_LAST_SEGMENT]);
		seals->doubted = last;
		r = thr_tree_put(pool, doubt_key(last), &disk, sizeof(disk));
	} else if (table) {
		r = discard_table(pool, table);
	}
	return r ?: end_table(pool);
}

/* A last partial chunk was sealed with zeroes where it now has data. */
static int reseal_last(struct thr_pool *pool, u64 table, u64 old_csum, const struct thr_item *item)
{
	__le32 *seal;
	int r = thr_seal_get(pool, table, item->entry.chunk, &seal);

	if (!r && *seal && item->error)
		return thr_refuse(pool, -EIO, "cannot grow: the last chunk is unreadable");
	if (r || le32_to_cpu(*seal) != thr_seal_of(old_csum))
		return r;
	*seal = cpu_to_le32(thr_seal_of(item->entry.csum));
	return thr_seal_put(pool, table);
}

int thr_reseal_grown(struct thr_pool *pool, u64 sectors)
{
	size_t kept = (sectors & (thr_chunk_sectors(pool) - 1)) << THR_SECTOR_SHIFT;
	u64 chunk = thr_chunk_of(pool, sectors), csum, newest;
	struct thr_batch *batch = &pool->work.batch;
	struct thr_doubt doubt = {};
	struct thr_source source;
	struct thr_item *item;
	int r = 0;

	if (!kept || chunk >= thr_seals_reach(pool))
		return 0;
	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	item = thr_batch_insert(batch, chunk);
	thr_batch_sum_master(pool, batch);
	memset(item->data + kept, 0, thr_chunk_size(pool) - kept);
	csum = thr_checksum(item->data, thr_chunk_size(pool));

	if (pool->seals.base)
		r = thr_seal_source(pool, chunk, &source) ?:
		    source.location ? 0 : reseal_last(pool, pool->seals.table, csum, item);
	while (!r) {
		r = thr_doubt_next(pool, doubt.last + 1, &doubt) ?:
		    thr_snapshot_newest(pool, doubt.last, &newest) ?:
		    thr_cst_lookup(pool, newest, chunk, &source);
		if (!r && !source.location)
			r = reseal_last(pool, doubt.table, csum, item);
	}
	return r == -ENOENT ? 0 : r;
}

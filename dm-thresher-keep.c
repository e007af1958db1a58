// SPDX-License-Identifier: GPL-2.0-only
/*
 * Keeps a master that has changed behind the pool's back, as it is.
 *
 * Pending redirects and restores must never reach it, but snapshots read them. So
 * each snapshot in turn gets captures of the chunks that it has otherwise than the
 * next one, and the newest of those that it has otherwise than the master. That
 * changes no view, and can be repeated after a crash. Then the pending work is
 * dropped, and the snapshots are left with the seals that they have.
 */

#include "cow.h"
#include "master.h"
#include "view.h"

#define ATTEMPTS 3

/* A snapshot of the volume as it was, with the writes that it is about to lose. */
static int save_pending(struct thr_pool *pool)
{
	char name[THR_NAME_SIZE];
	struct thr_snapshot other;
	bool has_room, is_taken;
	u64 id;
	int r;

	if (thr_master_is_complete(pool) ||
	    pool->counters[THR_LAST_SNAPSHOT] >= pool->seals.keeping)
		return 0;
	snprintf(name, sizeof(name), "pending-%llu", pool->seals.keeping);
	mutex_lock(&pool->lock);
	has_room = thr_space_spare(pool) >= thr_chunks_to_sectors(pool, thr_row_backlog(pool));
	is_taken = thr_snapshot_by_name(pool, name, &other) != -ENOENT;
	mutex_unlock(&pool->lock);
	if (!has_room)
		return thr_refuse(pool, 0, "no room to save the writes that the master lacks");

	r = thr_snapshot_take(pool, 1, is_taken ? NULL : name, &id);
	return r ?: thr_refuse(pool, 0, "snapshot %llu has the writes that the master lacks", id);
}

/* Reads the batch as its snapshot has it. What cannot be read is stored as lost. */
static int fetch(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item, *end = batch->items + batch->count;
	unsigned int attempts = ATTEMPTS;
	bool unread;

	thr_batch_assign(pool, batch);
	do {
		for (item = batch->items; item < end; item++)
			item->to = thr_chunk_length(pool, item->entry.chunk);
		thr_view_fetch(pool, batch);
		for (unread = false, item = batch->items; item < end; item++)
			unread |= item->error && item->error != -EILSEQ;
	} while (unread && --attempts);
	if (unread && (thr_pool_failed(pool) || pool->absent ||
		       !thr_master_answers(pool, batch->stage)))
		return thr_refuse(pool, -EIO, "cannot keep the master while a device is away");

	for (item = batch->items; item < end; item++) {
		item->action = THR_CAPTURE;
		item->lost = item->error;
		item->error = 0;
	}
	return 0;
}

static int store(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item;
	int r = thr_room_take_reserve(pool, thr_chunks_to_sectors(pool, batch->count));

	thr_pool_unlock_all(pool);
	r = r ?: fetch(pool, batch) ?: thr_write_commit(pool, batch, true);
	thr_pool_lock_all(pool);
	for (item = batch->items; !r && item < batch->items + batch->count; item++)
		r = item->error;
	thr_batch_reset(batch, batch->view);
	return r;
}

/* Does the batch's snapshot need a capture of a chunk? Returns 1 or 0. */
static int differs(struct thr_pool *pool, struct thr_batch *batch, u64 next, u64 chunk)
{
	struct thr_source own, other = {};
	int r = thr_cmt_owes(pool, chunk);

	if (r <= 0)
		return r;
	r = thr_view_resolve(pool, batch->view, chunk, &own);
	if (!r && next)
		r = thr_view_resolve(pool, (struct thr_view){ next }, chunk, &other);
	return r ?: own.location != other.location;
}

/* Looks at what changed from span @since up to snapshot @next, or with 0 up to now. */
static int capture_changes(struct thr_pool *pool, u64 snapshot, u64 since, u64 next)
{
	struct thr_changes *changes = &pool->work.changes;
	struct thr_batch *batch = &pool->work.batch;
	unsigned int bit;
	int r = 0;

	thr_batch_reset(batch, (struct thr_view){ snapshot });
	changes->since = since;
	changes->until = next ?: U64_MAX;
	changes->pending = true;
	for (changes->next = 0; !r && changes->next != U64_MAX;) {
		r = thr_changes_step(pool, changes);
		for_each_set_bit(bit, changes->changed, THR_CHANGES_STEP) {
			if (r || changes->first + bit >= thr_volume_chunks(pool))
				break;
			r = differs(pool, batch, next, changes->first + bit);
			if (r <= 0)
				continue;
			thr_batch_insert(batch, changes->first + bit);
			r = batch->count == batch->capacity ? store(pool, batch) : 0;
		}
	}
	return r ?: store(pool, batch);
}

static int capture_newest(struct thr_pool *pool, u64 snapshot)
{
	int r = capture_changes(pool, snapshot, thr_row_oldest(pool), 0);
	unsigned int i;

	/* The index is exact only from a snapshot that exists. */
	for (i = 0; !r && i < pool->row.nr_restores; i++)
		r = capture_changes(pool, snapshot, pool->row.restores[i].source, 0);
	return r;
}

static int capture_all(struct thr_pool *pool)
{
	u64 span = max(thr_row_oldest(pool), pool->counters[THR_LAST_SPAN]), id, next;
	u64 end = pool->counters[THR_LAST_SNAPSHOT] + 1;
	int r = thr_snapshot_newest(pool, span, &id);

	if (!r && !id)
		r = thr_snapshot_span_end(pool, span, &id);
	for (; !r && id < end; id = next) {
		pool->cmt.forced = id;
		r = thr_cmt_update(pool) ?: thr_snapshot_span_end(pool, id, &next);
		if (!r)
			r = next < end ? capture_changes(pool, id, id, next) :
					 capture_newest(pool, id);
	}
	pool->cmt.forced = 0;
	return r;
}

static int drop_pending(struct thr_pool *pool)
{
	int r = thr_pool_checkpoint(pool) ?: thr_redirect_retire(pool, U64_MAX);

	while (!r && pool->row.nr_restores)
		r = thr_restore_advance(pool, U64_MAX, 0);
	pool->seals.is_current = false;
	return r ?: thr_cmt_update(pool);
}

/* The master is right as it is, so only the snapshots go on lacking those chunks. */
static int close_holes(struct thr_pool *pool)
{
	struct thr_batch *batch = &pool->work.batch;
	unsigned int i;
	u64 chunk = 0;
	int r;

	do {
		r = thr_holes_gather(pool, batch, &chunk);
		if (!r && batch->count)
			r = thr_write_losses(pool, batch);
		for (i = 0; !r && i < batch->count; i++)
			r = thr_hole_set(pool, batch->items[i].entry.chunk, false);
	} while (!r && batch->count);
	return r;
}

int thr_keep_seals(struct thr_pool *pool)
{
	int r = thr_reseal_doubt(pool);

	if (r)
		return r;
	pool->seals.keeping = 0;
	thr_witnesses_disarm(pool);
	thr_witnesses_renew(pool, false);
	/* So that the list says which snapshots are hit. */
	if (pool->counters[THR_SNAPSHOTS])
		thr_scrub_restart(pool);
	thr_log(pool->config.name, "keeping the master as it is now");
	return thr_witnesses_commit(pool, true);
}

int thr_keep_finish(struct thr_pool *pool)
{
	int r = save_pending(pool);

	mutex_lock(&pool->work_lock);
	thr_pool_lock_all(pool);
	if (!r && !thr_master_is_complete(pool))
		r = capture_all(pool) ?: drop_pending(pool);
	r = r ?: close_holes(pool) ?: thr_keep_seals(pool);
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);
	if (r == -ENOSPC)
		thr_log(pool->config.name,
			"the pool has no room to keep the snapshots: add a pool_dev, or drop them with both keep_master and accept_changed_master");
	return r;
}

static int keep_open(struct thr_pool *pool)
{
	if (thr_pool_failed(pool))
		return thr_refuse(pool, -EIO, "the pool has failed");
	if (!pool->seals.base)
		return thr_refuse(pool, -EINVAL,
				  "nothing is sealed, so the snapshots would lose all that they share with the master");
	if (!thr_master_is_complete(pool))
		return thr_refuse(pool, -EBUSY, "the master is incomplete; drain first");
	return thr_master_flush(pool) ?: thr_keep_seals(pool);
}

int thr_keep_master(struct thr_pool *pool)
{
	int r;

	mutex_lock(&pool->work_lock);
	thr_pool_lock_all(pool);
	r = keep_open(pool);
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);
	return r;
}

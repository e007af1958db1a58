// SPDX-License-Identifier: GPL-2.0-only
/*
 * The cleaner brings redirects and restores to the master, oldest first, as a
 * client of the capture path. The order is: capture durable, master written,
 * master flushed, progress durable. After a crash at any point the batch is
 * done again, and the CMT keeps it from being captured twice.
 *
 * It takes the log from its old end and sorts each batch by chunk. A batch is
 * thus one sequential read of the pool, and frees whole segments.
 */

#include "bypass.h"
#include "cow.h"
#include "master.h"
#include "view.h"

/* A redirect that is superseded in mid-batch can make one attempt fail. */
#define ATTEMPTS 3

/* Of the index, for one batch. Writes wait meanwhile. */
#define RESTORE_SCANS 32

/*
 * The volume just before the first snapshot or restore that the cleaner may not
 * pass. Writing that, and not each redirect in turn, lets a rewrite heal damage.
 */
static struct thr_view bucket_view(struct thr_pool *pool, unsigned int next_restore)
{
	struct thr_view view = { .snapshot = pool->cmt.clock + 1 };

	if (next_restore < pool->row.nr_restores)
		view.snapshot = min(view.snapshot, pool->row.restores[next_restore].span);
	return view;
}

static void choose_redirects(struct thr_pool *pool, struct thr_batch *batch, struct thr_disk_op *op)
{
	struct thr_redirect *redirect;

	thr_batch_reset(batch, bucket_view(pool, 0));
	list_for_each_entry(redirect, &pool->row.log, list) {
		if (redirect->span >= batch->view.snapshot || batch->count == batch->capacity)
			break;
		if (!thr_batch_find(batch, redirect->chunk))
			thr_batch_insert(batch, redirect->chunk);
		*op = thr_op(THR_OP_RETIRE, redirect->source.location, 0);
	}
}

/* All older redirects are gone by now, so the index knows every changed chunk. */
static int choose_restored(struct thr_pool *pool, struct thr_batch *batch, struct thr_disk_op *op)
{
	struct thr_changes *changes = &pool->work.changes;
	unsigned int steps = RESTORE_SCANS, bit;

	thr_batch_reset(batch, bucket_view(pool, 1));
	changes->since = pool->row.restores[0].source;
	changes->until = U64_MAX;
	changes->pending = false;
	changes->next = pool->row.restores[0].cursor;

	while (changes->next != U64_MAX && batch->count < batch->capacity && steps--) {
		int r = thr_changes_step(pool, changes);

		if (r)
			return r;
		for_each_set_bit(bit, changes->changed, THR_CHANGES_STEP) {
			if (changes->first + bit >= thr_volume_chunks(pool))
				break;
			if (batch->count == batch->capacity) {
				changes->next = changes->first + bit;
				break;
			}
			thr_batch_insert(batch, changes->first + bit);
		}
	}
	*op = thr_op(THR_OP_RESTORED, changes->next, batch->count);
	return 0;
}

/* Fills @batch, and @op with what to record once that is in the master. */
static int choose(struct thr_pool *pool, struct thr_batch *batch, struct thr_disk_op *op)
{
	struct thr_row *row = &pool->row;
	unsigned int i;
	int r = 0;

	if (row->nr_restores && row->restores[0].span == thr_row_oldest(pool))
		r = choose_restored(pool, batch, op);
	else
		choose_redirects(pool, batch, op);

	batch->diverts = false;
	for (i = 0; r >= 0 && i < batch->count; i++) {
		struct thr_item *item = &batch->items[i];

		r = thr_cmt_owes(pool, item->entry.chunk);
		item->action = r ? THR_CAPTURE : THR_PASS;
		r = r > 0 ? thr_is_hole(pool, item->entry.chunk) : r;
		item->lost = r;
		item->to = thr_chunk_length(pool, item->entry.chunk);
	}
	return min(r, 0);
}

/* Does anybody wait for the cleaner? Until then, a disk's error has time to pass. */
static bool is_awaited(struct thr_pool *pool)
{
	bool awaited;

	mutex_lock(&pool->lock);
	awaited = pool->row.draining || pool->row.blocks_writes;
	mutex_unlock(&pool->lock);
	return awaited;
}

static int capture(struct thr_pool *pool, struct thr_batch *batch, bool last_attempt)
{
	unsigned int i;
	int r;

	thr_write_read(pool, batch);
	/* A bad sector of the master would hold up the log, and with it the volume, for good. */
	if (last_attempt && is_awaited(pool))
		thr_write_give_up(pool, batch);
	r = thr_write_commit(pool, batch, false);
	for (i = 0; !r && i < batch->count; i++) {
		batch->items[i].action = THR_PASS;
		batch->items[i].lost = false;
		r = batch->items[i].error;
	}
	return r;
}

/* Are all the disks there that a read may have needed? */
static bool disks_answer(struct thr_pool *pool, struct thr_batch *batch, bool cold)
{
	return !thr_pool_failed(pool) && thr_devices_answer(pool, cold, batch->stage) &&
	       thr_master_answers(pool, batch->stage);
}

/* A disk that fails now and then must not cost a chunk. Returns whether it still fails. */
static bool read_again(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item, *end = batch->items + batch->count;
	unsigned int attempts = ATTEMPTS;
	bool unread;

	do {
		for (item = batch->items; item < end; item++)
			item->to = item->error ? thr_chunk_length(pool, item->entry.chunk) : 0;
		thr_view_fetch(pool, batch);
		for (unread = false, item = batch->items; item < end; item++) {
			item->to = thr_chunk_length(pool, item->entry.chunk);
			unread |= item->error && item->error != -EILSEQ;
		}
	} while (unread && --attempts);
	return unread;
}

/* Reads the new content. What cannot be had is in the end marked as lost. */
static int fetch(struct thr_pool *pool, struct thr_batch *batch, bool last_attempt)
{
	struct thr_item *item, *end = batch->items + batch->count;
	bool cold = READ_ONCE(pool->row.nr_restores), unread = false;
	bool may_lose = last_attempt && disks_answer(pool, batch, cold);

	if (!thr_view_fetch(pool, batch))
		return 0;
	for (item = batch->items; item < end; item++)
		unread |= item->error && item->error != -EILSEQ;
	if (unread && may_lose)
		unread = read_again(pool, batch);
	if (unread ? !may_lose || !is_awaited(pool) || !disks_answer(pool, batch, cold) :
		     !last_attempt || !disks_answer(pool, batch, false))
		return -EIO;

	for (item = batch->items; item < end; item++) {
		item->lost = item->error;
		item->error = 0;
	}
	return 0;
}

static int write_master(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item;
	int r = 0;

	for (item = batch->items; !r && item < batch->items + batch->count; item++) {
		u64 start = thr_chunks_to_sectors(pool, item->entry.chunk), end = start + item->to;

		if (item->lost)
			continue;
		if (thr_witness_next(pool, start, end) < end)
			r = thr_master_write(pool, start, item->to, item->data);
		else
			thr_batch_queue_master(pool, batch, item);
	}
	return r ?: thr_batch_transfer(batch, THR_WRITE) ?: thr_disk_flush(pool->config.master);
}

static int clean_batch(struct thr_pool *pool, struct thr_batch *batch, bool last_attempt)
{
	struct thr_disk_op op = {};
	int r;

	thr_pool_lock_all(pool);
	r = thr_master_is_complete(pool) ? 0 : choose(pool, batch, &op);
	if (!r && op.type)
		pool->witnesses.cleaning = batch;
	thr_pool_unlock_all(pool);
	if (r || !op.type)
		return r;

	r = capture(pool, batch, last_attempt) ?: fetch(pool, batch, last_attempt) ?:
	    write_master(pool, batch);

	thr_pool_lock_all(pool);
	pool->witnesses.cleaning = NULL;
	if (!r) {
		r = thr_holes_record(pool, batch) ?: thr_journal_perform(pool, &op);
		thr_backlog_cleaned(pool, batch->count);
	}
	thr_pool_unlock_all(pool);
	return r ?: 1;
}

int thr_clean_step(struct thr_pool *pool, struct thr_batch *batch)
{
	unsigned int attempts = ATTEMPTS;
	int r;

	if (thr_master_is_complete(pool))
		return 0;
	do {
		r = thr_pool_failed(pool) ? -EIO : clean_batch(pool, batch, attempts == 1);
	} while (r < 0 && --attempts);

	mutex_lock(&pool->lock);
	pool->row.stuck = r < 0;
	mutex_unlock(&pool->lock);
	if (r >= 0)
		return r;
	thr_pool_probe(pool, batch->stage);
	return thr_refuse(pool, -EIO, "cannot bring the master up to date");
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The write path: decides what each chunk of a write needs, and stores it.
 *
 * A capture is durable before the write that owes it is released, and becomes
 * known to the index, the CST and the CMT only then. New data that is diverted
 * is acknowledged once written, and becomes durable with the next record.
 */

#include "bypass.h"
#include "cow.h"
#include "master.h"
#include "view.h"

/* What one write adds to a batch, by chunk from its first. */
struct plan {
	u64 first;
	unsigned int chunks;
	DECLARE_BITMAP(owed, THR_BATCH_ITEMS);		/* to be captured or diverted */
	DECLARE_BITMAP(diverted, THR_BATCH_ITEMS);	/* with no choice */
	bool divert_owed;
	unsigned int redirects;
	u64 sectors;			/* of the pool */
};

/* Does a batch in flight have one of these chunks? With @diverted, only one that diverts. */
static bool is_claimed(struct thr_pool *pool, u64 overlay, u64 first, u64 last, bool diverted)
{
	struct thr_batch *batch;

	list_for_each_entry(batch, &pool->writers, list) {
		unsigned int i;

		if (batch->view.overlay != overlay || (diverted && !batch->diverts))
			continue;
		i = thr_batch_search(batch, first);
		if (i < batch->count && batch->items[i].entry.chunk <= last)
			return true;
	}
	return false;
}

bool thr_write_is_direct(struct thr_pool *pool, u64 sector, unsigned int sectors)
{
	u64 first = thr_chunk_of(pool, sector), last = thr_chunk_of(pool, sector + sectors - 1);

	if (pool->trail) {
		thr_trail_mark(pool->trail, first, last);
		return true;
	}
	/* A redirect on its way would hide this write, should its chunk have ceased to owe. */
	return thr_cmt_settled(pool, first, last) && !thr_redirect_within(pool, first, last) &&
	       !is_claimed(pool, 0, first, last, true) && !thr_holes_near(pool, first, last) &&
	       thr_witness_first(pool, sector, sector + sectors) == sector + sectors;
}

int thr_write_may_discard(struct thr_pool *pool, u64 chunk)
{
	u64 start = thr_chunks_to_sectors(pool, chunk), end = start + thr_chunk_sectors(pool);
	int r;

	if (pool->cmt.behind || pool->trail || thr_redirect_within(pool, chunk, chunk) ||
	    is_claimed(pool, 0, chunk, chunk, false) || thr_witness_first(pool, start, end) < end)
		return 0;
	r = thr_cmt_owes(pool, chunk);
	return r < 0 ? r : !r;
}

void thr_write_begin(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view)
{
	lockdep_assert_held(&pool->lock);
	thr_batch_reset(batch, view);
	batch->diverts = false;
	batch->redirects = 0;
	batch->promised = 0;
}

/* Metadata that cannot be read would fail writes for good, unless the pool is left out. */
static int blame_pool(struct thr_pool *pool, const struct thr_batch *batch, int error)
{
	if (batch->view.snapshot == THR_VOLUME && thr_pool_is_dispensable(pool))
		thr_pool_fail(pool, error, "looking up what a write owes");
	return -EIO;
}

static int classify_chunks(struct thr_pool *pool, struct thr_batch *batch, struct plan *plan)
{
	unsigned int i;

	for (i = 0; i < plan->chunks; i++) {
		u64 chunk = plan->first + i;
		int r;

		if (thr_batch_find(batch, chunk))
			continue;
		r = batch->view.overlay || pool->cmt.behind ||
		    thr_redirect_within(pool, chunk, chunk) ? 1 : thr_is_hole(pool, chunk);
		if (r > 0) {
			__set_bit(i, plan->diverted);
			continue;
		}
		r = r ?: thr_cmt_owes(pool, chunk);
		if (r < 0)
			return blame_pool(pool, batch, r);
		__assign_bit(i, plan->owed, r);
	}
	return 0;
}

/* For chunks that can only be redirected. */
static bool may_redirect(struct thr_pool *pool, unsigned int chunks)
{
	bool waits;

	if (pool->cmt.behind)
		waits = !thr_backlog_has_room(pool, chunks);
	else	/* A rewrite makes the log longer only by what it leaves dead. */
		waits = (pool->row.draining && !thr_master_is_complete(pool)) ||
			(pool->row.dead && !thr_backlog_has_room(pool, chunks));
	return thr_redirects_provide(pool, chunks) && (!waits || thr_backlog_borrow(pool, chunks));
}

/* Chooses between capture and redirect for a write to the volume. */
static int choose_ways(struct thr_pool *pool, struct plan *plan, unsigned int owed,
		       unsigned int diverted)
{
	enum thr_mode mode = pool->row.draining ? THR_MODE_COW : pool->config.mode;

	if (diverted && !may_redirect(pool, diverted))
		return -EAGAIN;

	/* A redirect takes its own slot, and later one for the capture. */
	if (owed && mode != THR_MODE_COW &&
	    thr_chunks_to_sectors(pool, 2 * (owed + diverted)) <= thr_space_spare(pool)) {
		bool has_room = thr_backlog_has_room(pool, owed);

		if (!has_room && mode == THR_MODE_ROW && !thr_backlog_borrow(pool, owed))
			return -EAGAIN;
		plan->divert_owed = (has_room || mode == THR_MODE_ROW) &&
				    thr_redirects_provide(pool, owed + diverted);
	}
	plan->redirects = diverted + (plan->divert_owed ? owed : 0);
	plan->sectors += thr_chunks_to_sectors(pool, plan->redirects);
	return 0;
}

/* Says whether the write can go now. */
static int admit(struct thr_pool *pool, struct thr_batch *batch, struct plan *plan)
{
	unsigned int owed = bitmap_weight(plan->owed, plan->chunks);
	unsigned int diverted = bitmap_weight(plan->diverted, plan->chunks);
	int r;

	if (!owed && !diverted)
		return 0;
	if (thr_pool_failed(pool))
		return -EIO;
	if (batch->count + owed + diverted > batch->capacity)
		return -E2BIG;

	plan->sectors = thr_chunks_to_sectors(pool, owed + diverted);
	r = batch->view.overlay ? 0 : choose_ways(pool, plan, owed, diverted);
	if (r || thr_room_allows(pool, plan->sectors, batch->view.overlay))
		return r;
	/* Batches in flight may take less than they were promised. */
	if (pool->space.promised)
		return -EBUSY;
	if (batch->view.overlay)
		thr_room_wish(pool, plan->sectors);
	else
		thr_room_want(pool, plan->sectors, plan->first, plan->chunks);
	return -ENOSPC;
}

int thr_write_plan(struct thr_pool *pool, struct thr_batch *batch, u64 sector,
		   unsigned int sectors)
{
	u64 end = sector + sectors, last = thr_chunk_of(pool, end - 1);
	struct plan plan = { .first = thr_chunk_of(pool, sector) };
	unsigned int i;
	int r;

	lockdep_assert_held(&pool->lock);
	plan.chunks = last - plan.first + 1;
	if (pool->trail && !batch->view.overlay) {
		thr_trail_mark(pool->trail, plan.first, last);
		return 0;
	}
	if (is_claimed(pool, batch->view.overlay, plan.first, last, false))
		return -EBUSY;
	r = classify_chunks(pool, batch, &plan) ?: admit(pool, batch, &plan);
	if ((r == -EAGAIN || r == -ENOSPC) && !batch->view.overlay && !thr_master_is_complete(pool))
		pool->row.blocks_writes = true;
	if (r)
		return r;

	batch->promised += plan.sectors;
	pool->space.promised += plan.sectors;
	batch->redirects += plan.redirects;
	pool->row.promised += plan.redirects;

	for (i = 0; i < plan.chunks; i++) {
		u64 start = thr_chunks_to_sectors(pool, plan.first + i);
		bool owed = test_bit(i, plan.owed);
		struct thr_item *item;

		if (!owed && !test_bit(i, plan.diverted))
			continue;
		item = thr_batch_insert(batch, plan.first + i);
		item->action = owed && !plan.divert_owed ? THR_CAPTURE : THR_DIVERT;
		item->to = thr_chunk_length(pool, plan.first + i);
		if (item->action == THR_CAPTURE)
			continue;
		batch->diverts = true;
		/* Only a partial write has to be merged with what is there. */
		if (sector <= start && start + item->to <= end)
			item->to = 0;
	}
	return 0;
}

void thr_write_claim(struct thr_pool *pool, struct thr_batch *batch)
{
	spin_lock(&pool->map_lock);
	list_add(&batch->list, &pool->writers);
	spin_unlock(&pool->map_lock);
}

void thr_write_give_up(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item;

	/* Only an error between two answers tells a bad sector from an outage. */
	if (!thr_master_answers(pool, batch->stage))
		return;
	for (item = batch->items; item < batch->items + batch->count; item++) {
		if (item->error)
			thr_batch_queue_master(pool, batch, item);
		item->error = 0;
	}
	if (!thr_batch_transfer(batch, THR_READ) || !thr_master_answers(pool, batch->stage))
		return;
	mutex_lock(&pool->lock);
	for (item = batch->items; item < batch->items + batch->count; item++) {
		if (!item->error)
			continue;
		thr_damage(pool, "cannot read chunk %llu of the master: the snapshots lose it",
			   item->entry.chunk);
		item->lost = true;
		item->error = 0;
	}
	mutex_unlock(&pool->lock);
}

void thr_write_read(struct thr_pool *pool, struct thr_batch *batch)
{
	unsigned int i;

	thr_batch_assign(pool, batch);
	for (i = 0; i < batch->count; i++)
		if (batch->items[i].action == THR_CAPTURE && !batch->items[i].lost)
			thr_batch_queue_master(pool, batch, &batch->items[i]);
	/* Overwriting a bad sector is what mends it. */
	if (thr_batch_transfer(batch, THR_READ) && batch->view.snapshot == THR_VOLUME &&
	    thr_pool_is_dispensable(pool))
		thr_write_give_up(pool, batch);
	if (batch->diverts)
		thr_view_fetch(pool, batch);
}

/* Opens a region's next segment, with @left chunks still to store. */
static int open_segment(struct thr_pool *pool, unsigned int region, bool data, unsigned int left)
{
	u64 id = (pool->counters[THR_LAST_SEGMENT] + 1) << THR_REGION_BITS | region;
	unsigned int unit = pool->space.unit, blocks = 0;
	struct thr_disk_op op;
	u64 start = 0;

	if (data && thr_region_unused(pool, region) < unit) {
		/* A nearly full pool cannot let each region sit on a whole zone. */
		u64 wish = max_t(u64, thr_chunks_to_blocks(pool, left),
				 thr_space_spare(pool) >> (THR_BLOCK_SHIFT + 2));
		int r;

		blocks = round_down(min_t(u64, wish, THR_ZONE_BLOCKS), unit);
		r = thr_space_alloc(pool, THR_USE_APPEND, unit, &blocks, &start);
		if (r)
			return r;
	}

	op = thr_op(THR_OP_SEGMENT, id, start);
	op.arg[2] = cpu_to_le64(blocks);
	thr_journal_add(pool, &op);
	return thr_region_open(pool, id, start, blocks);
}

static int append_item(struct thr_pool *pool, struct thr_batch *batch, struct thr_item *item,
		       unsigned int left)
{
	struct thr_segment *open = &pool->regions[item->region].open;
	struct thr_entry *entry = &item->entry;
	bool data = thr_csum_has_data(pool, entry->csum);
	struct thr_disk_op op;
	int r;

	if (!thr_region_has_room(pool, item->region, data)) {
		r = open_segment(pool, item->region, data, left);
		if (r)
			return r;
	}
	if (data) {
		thr_segment_place(pool, open, open->slots, &item->disk, &item->sector);
		thr_batch_queue_slot(pool, batch, item);
	}

	op = thr_op(THR_OP_APPEND, entry->chunk, entry->span);
	op.region = item->region;
	op.slot = cpu_to_le32(open->slots);
	op.arg[2] = cpu_to_le64(entry->floor);
	op.arg[3] = cpu_to_le64(entry->keeper);
	op.arg[4] = cpu_to_le64(entry->csum);
	thr_journal_add(pool, &op);
	return thr_region_append(pool, item->region, entry);
}

/* Chooses each item's region, as of now: snapshots may have gone since the plan. */
static void choose_regions(struct thr_pool *pool, struct thr_batch *batch, unsigned int *chunks)
{
	struct thr_item *item;

	for (item = batch->items; item < batch->items + batch->count; item++) {
		if (item->action == THR_CAPTURE) {
			int r = thr_cmt_classify(pool, &item->entry, &item->region);

			if (r < 0)
				item->error = blame_pool(pool, batch, r);
			if (r <= 0)
				item->action = THR_PASS;
		} else if (item->action == THR_DIVERT) {
			item->region = batch->view.overlay ? THR_REGION_OVERLAY :
				THR_REGION_REDIRECT;
			item->entry.span = batch->view.overlay ?: pool->counters[THR_LAST_SNAPSHOT];
		}
		if (item->action != THR_PASS)
			chunks[item->region] += thr_csum_has_data(pool, item->entry.csum);
	}
}

static int store(struct thr_pool *pool, struct thr_batch *batch, bool sync)
{
	struct thr_item *item, *end = batch->items + batch->count;
	unsigned int chunks[THR_REGIONS] = {}, count;
	bool stored = false, redirects = false;
	int r;

	/* At worst, each item opens a segment and is appended to it. */
	r = thr_journal_prepare(pool, 2 * batch->count);
	if (r)
		return r;

	choose_regions(pool, batch, chunks);
	for (item = batch->items; !r && item < end; item++) {
		if (item->action == THR_PASS)
			continue;
		r = append_item(pool, batch, item, chunks[item->region]);
		chunks[item->region] -= thr_csum_has_data(pool, item->entry.csum);
		sync |= item->action == THR_CAPTURE;
		redirects |= item->region == THR_REGION_REDIRECT;
		stored = true;
	}
	if (r || !stored)
		return r ?: sync ? thr_journal_sync(pool) : 0;

	count = thr_batch_extents(batch);
	/* A pool that has gone must not be left in doubt whether the master is complete. */
	if (!sync || (redirects && thr_master_is_complete(pool))) {
		r = thr_journal_defer(pool, batch->extents, count, !batch->view.overlay);
		count = 0;
	}
	if (!r && sync)
		r = thr_journal_commit(pool, batch->extents, count);
	if (r)
		return r;

	for (item = batch->items; !r && item < end; item++)
		if (item->action != THR_PASS)
			r = thr_entry_publish(pool, item->region, &item->entry);
	/* The record has them all, and memory may not. */
	pool->journal.has_unknown_work |= r && redirects;
	return r;
}

/* Redirects that failed may be on disk all the same, and would then hide later writes. */
static void fence_redirects(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item;
	bool exposed = false;

	spin_lock(&pool->map_lock);
	for (item = batch->items; item < batch->items + batch->count; item++)
		exposed |= item->action == THR_DIVERT &&
			   thr_cmt_settled(pool, item->entry.chunk, item->entry.chunk) &&
			   !thr_redirect_within(pool, item->entry.chunk, item->entry.chunk);
	spin_unlock(&pool->map_lock);
	if (exposed)
		thr_cmt_stop_writes(pool);
}

int thr_write_commit(struct thr_pool *pool, struct thr_batch *batch, bool sync)
{
	struct thr_item *item;
	bool any = false, lost = false;
	int r;

	for (item = batch->items; item < batch->items + batch->count; item++) {
		if (item->error)
			item->action = THR_PASS;
		if (item->action == THR_PASS)
			continue;
		item->entry.csum = item->lost ? THR_CSUM_LOST :
						thr_checksum(item->data, thr_chunk_size(pool));
		lost |= item->lost;
		any = true;
	}
	if (!any && !(sync && READ_ONCE(pool->journal.owes_flush)))
		return 0;

	thr_pool_lock_all(pool);
	r = lost ? thr_pool_enable(pool, THR_FEATURE_LOSSES) : 0;
	r = thr_pool_fail(pool, r ?: store(pool, batch, sync), "storing chunks");
	if (r && !batch->view.overlay)
		fence_redirects(pool, batch);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_write_losses(struct thr_pool *pool, struct thr_batch *batch)
{
	struct thr_item *item, *end = batch->items + batch->count;
	int r = thr_room_take_reserve(pool, 0);

	for (item = batch->items; item < end; item++) {
		item->action = THR_CAPTURE;
		item->lost = true;
	}
	thr_pool_unlock_all(pool);
	r = r ?: thr_write_commit(pool, batch, false);
	thr_pool_lock_all(pool);
	for (item = batch->items; !r && item < end; item++)
		r = item->error;
	return r;
}

void thr_write_end(struct thr_pool *pool, struct thr_batch *batch)
{
	mutex_lock(&pool->lock);
	pool->space.promised -= batch->promised;
	pool->row.promised -= batch->redirects;
	pool->written += batch->view.overlay ? 0 : batch->count;
	spin_lock(&pool->map_lock);
	list_del_init(&batch->list);
	spin_unlock(&pool->map_lock);
	mutex_unlock(&pool->lock);
}

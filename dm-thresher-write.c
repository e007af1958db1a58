// SPDX-License-Identifier: GPL-2.0-only
/*
 * The writes, discards and flushes that map could not remap. A lane takes all
 * that have queued up through one batch, so they share its flush. It never
 * waits for space or for another batch: such bios are set aside, and hold up
 * neither a snapshot nor a suspend.
 */

#include <linux/sched/mm.h>

#include "cow.h"
#include "volume.h"

/*
 * A further lane starts only for a load that is worth a flush of its own: a full
 * batch, or 16 bios. A bio's load is its size in sectors, but at least BIO_LOAD.
 */
#define LANE_LOAD	THR_BATCH_SECTORS
#define BIO_LOAD	(LANE_LOAD / 16)

/* A discard is looked at chunk by chunk, this many at a time. */
#define DISCARD_CHUNKS	16384U

bool thr_write_enter(struct thr_volume *volume)
{
	atomic_inc(&volume->in_flight);
	/* Pairs with thr_gate_close(): it sees the count, or this sees the gate. */
	smp_mb__after_atomic();
	if (!READ_ONCE(volume->gate))
		return true;
	thr_write_leave(volume);
	return false;
}

void thr_write_leave(struct thr_volume *volume)
{
	if (atomic_dec_and_test(&volume->in_flight) && READ_ONCE(volume->gate))
		wake_up_all(&volume->quiet);
}

void thr_write_ended(struct thr_volume *volume, struct bio *bio, blk_status_t status)
{
	struct thr_io *io = thr_io_of(bio);
	void *flushed = READ_ONCE(volume->master_flushed);

	if (flushed == io)
		cmpxchg(&volume->master_flushed, io, status ? NULL : (void *)volume);
	if (!io->counted)
		return;
	if (flushed)
		WRITE_ONCE(volume->master_flushed, NULL);
	thr_write_leave(volume);
}

static bool may_start(struct thr_volume *volume, const struct thr_lane *self)
{
	const struct thr_lane *lane;

	lockdep_assert_held(&volume->lock);
	if (volume->gate || bio_list_empty(&volume->writes))
		return false;
	for (lane = volume->writers; lane < volume->writers + THR_WRITE_LANES; lane++)
		if (lane != self && lane->busy)
			return volume->write_load >= LANE_LOAD;
	return true;
}

/*
 * After a lone capture, the submitter probably waits for each write. Its processor
 * is then free, and staying there saves waking another one twice. Redirects stay
 * away: a lane that preempts their submitter would never see more than one.
 */
static void start_lane(struct thr_volume *volume)
{
	struct thr_lane *lane;

	for (lane = volume->writers; lane < volume->writers + THR_WRITE_LANES; lane++) {
		if (!lane->busy && may_start(volume, lane)) {
			lane->busy = true;
			queue_work(volume->lone ? volume->local_wq : volume->wq, &lane->work);
			return;
		}
	}
}

static unsigned int add_load(unsigned int load, struct bio *bio)
{
	return min(load + max(bio_sectors(bio), BIO_LOAD), LANE_LOAD);
}

void thr_write_queue(struct thr_volume *volume, struct bio *bio)
{
	thr_io_defer(volume, bio, bio_op(bio) == REQ_OP_DISCARD ?
		     DISCARD_CHUNKS : volume->writers[0].batch.capacity);
	spin_lock(&volume->lock);
	bio_list_add(&volume->writes, bio);
	volume->write_load = add_load(volume->write_load, bio);
	start_lane(volume);
	spin_unlock(&volume->lock);
}

void thr_write_retry(struct thr_volume *volume, struct bio_list *list)
{
	struct bio *bio;

	lockdep_assert_held(&volume->lock);
	for (bio = list->head; bio && volume->write_load < LANE_LOAD; bio = bio->bi_next)
		volume->write_load = add_load(volume->write_load, bio);
	bio_list_merge_head(&volume->writes, list);
	bio_list_init(list);
	start_lane(volume);
}

int thr_gate_close(struct thr_volume *volume)
{
	spin_lock(&volume->lock);
	WRITE_ONCE(volume->gate, volume->gate + 1);
	spin_unlock(&volume->lock);
	/* Pairs with thr_write_enter(). */
	smp_mb();

	if (!wait_event_interruptible(volume->quiet, !atomic_read(&volume->in_flight)))
		return 0;
	thr_gate_open(volume);
	return -EINTR;
}

void thr_gate_open(struct thr_volume *volume)
{
	spin_lock(&volume->lock);
	WRITE_ONCE(volume->gate, volume->gate - 1);
	start_lane(volume);
	spin_unlock(&volume->lock);
}

/* One turn of a lane. */
struct turn {
	struct thr_volume *volume;
	struct thr_pool *pool;
	struct thr_batch *batch;
	struct bio_list planned;	/* in the batch, with flushes and discards */
	struct bio_list refused;	/* with their status */
	struct bio_list failed;		/* for an error of the pool's */
	struct bio_list left;		/* for another batch */
	int error;
};

static bool is_flush(struct bio *bio)
{
	return !bio_sectors(bio);
}

static bool is_write(struct bio *bio)
{
	return !is_flush(bio) && bio_op(bio) != REQ_OP_DISCARD;
}

static void refuse(struct turn *turn, struct bio *bio, blk_status_t status)
{
	bio->bi_status = status;
	bio_list_add(&turn->refused, bio);
}

static void fail(struct turn *turn, struct bio *bio)
{
	if (!thr_outage_hold(turn->volume, bio, turn->batch->stage))
		bio_io_error(bio);
}

/* Leaves a bio to the worker, which is to clean or to find space. */
static void starve(struct turn *turn, struct bio *bio, bool for_space)
{
	struct thr_volume *volume = turn->volume;
	struct thr_io *io = thr_io_of(bio);
	bool hopeless = for_space && io->deadline && READ_ONCE(volume->hopeless);

	io->saw_stuck = !for_space && turn->pool->row.stuck;
	if (for_space && !io->deadline)
		io->deadline = (jiffies + turn->pool->settings[THR_SET_FULL_TIMEOUT] * HZ) ?: 1;

	/* Under the lock, so that it is either seen here or released by the presuspend. */
	spin_lock(&volume->lock);
	if (dm_noflush_suspending(io->ti) &&
	    (io->shadow || READ_ONCE(volume->phase) == THR_QUIESCING)) {
		refuse(turn, bio, BLK_STS_DM_REQUEUE);
	} else if (for_space && io->last_try) {
		refuse(turn, bio, BLK_STS_NOSPC);
	} else {
		bio_list_add(&volume->starved, bio);
		volume->need_space |= for_space;
		volume->need_cleaner |= !for_space;
	}
	spin_unlock(&volume->lock);

	if (hopeless)
		thr_worker_nudge(volume);
	else
		thr_worker_wake(volume);
}

/* Returns false if the batch is full. */
static bool plan_bio(struct turn *turn, struct bio *bio)
{
	struct thr_volume *volume = turn->volume;
	int r = 0;

	if (is_write(bio))
		r = thr_write_plan(turn->pool, turn->batch, bio->bi_iter.bi_sector,
				   bio_sectors(bio));
	switch (r) {
	case 0:
		bio_list_add(&turn->planned, bio);
		break;
	case -E2BIG:
		bio_list_add(&turn->left, bio);
		return false;
	case -EBUSY:
		/* The batch in its way cannot end while pool->lock is held. */
		spin_lock(&volume->lock);
		bio_list_add(&volume->conflicted, bio);
		spin_unlock(&volume->lock);
		break;
	case -EAGAIN:
	case -ENOSPC:
		starve(turn, bio, r == -ENOSPC);
		break;
	default:
		bio_list_add(&turn->failed, bio);
	}
	return true;
}

/* A batch serves one view: that of the first bio. */
static void plan(struct turn *turn, struct bio_list *bios, struct thr_view view)
{
	struct thr_volume *volume = turn->volume;
	struct bio *bio;

	mutex_lock(&turn->pool->lock);
	thr_write_begin(turn->pool, turn->batch, view);
	while ((bio = bio_list_pop(bios))) {
		struct thr_view own;

		if (!thr_io_view(volume, bio, &own) || own.snapshot != view.snapshot)
			bio_list_add(&turn->left, bio);
		else if (!plan_bio(turn, bio))
			break;
	}
	thr_write_claim(turn->pool, turn->batch);
	mutex_unlock(&turn->pool->lock);

	bio_list_merge(&turn->left, bios);
	if (bio_list_empty(&turn->left))
		return;
	spin_lock(&volume->lock);
	thr_write_retry(volume, &turn->left);
	spin_unlock(&volume->lock);
}

/* The items of a write's chunks are those from the result up to *@end. */
static struct thr_item *items_of(struct turn *turn, struct bio *bio, struct thr_item **end)
{
	struct thr_batch *batch = turn->batch;
	u64 last = thr_chunk_of(turn->pool, bio_end_sector(bio) - 1);

	*end = batch->items + thr_batch_search(batch, last + 1);
	return batch->items +
	       thr_batch_search(batch, thr_chunk_of(turn->pool, bio->bi_iter.bi_sector));
}

static void copy_from_bio(void *data, struct bio *bio, sector_t start, sector_t end)
{
	struct bvec_iter part = bio->bi_iter, iter;
	struct bio_vec vec;

	if (bio_op(bio) == REQ_OP_WRITE_ZEROES) {
		memset(data, 0, to_bytes(end - start));
		return;
	}
	bio_advance_iter(bio, &part, to_bytes(start - part.bi_sector));
	part.bi_size = to_bytes(end - start);
	__bio_for_each_segment(vec, bio, iter, part) {
		memcpy_from_bvec(data, &vec);
		data += vec.bv_len;
	}
}

static void copy_to_item(struct thr_pool *pool, struct bio *bio, struct thr_item *item)
{
	sector_t chunk = thr_chunks_to_sectors(pool, item->entry.chunk);
	sector_t start = max(chunk, bio->bi_iter.bi_sector);

	copy_from_bio(item->data + to_bytes(start - chunk), bio, start,
		      min(chunk + thr_chunk_sectors(pool), bio_end_sector(bio)));
}

static void store(struct turn *turn)
{
	struct thr_item *item, *end;
	bool sync = false;
	struct bio *bio;

	thr_write_read(turn->pool, turn->batch);
	bio_list_for_each(bio, &turn->planned) {
		sync |= is_flush(bio);
		if (!is_write(bio) || !turn->batch->diverts)
			continue;
		for (item = items_of(turn, bio, &end); item < end; item++) {
			if (item->action == THR_DIVERT) {
				copy_to_item(turn->pool, bio, item);
				sync |= !!(bio->bi_opf & REQ_FUA);
			}
		}
	}
	turn->error = thr_write_commit(turn->pool, turn->batch, sync);
	thr_write_end(turn->pool, turn->batch);
}

static struct block_device *master_of(struct turn *turn)
{
	return turn->volume->target->master->bdev;
}

static void submit_whole(struct turn *turn, struct bio *bio)
{
	bio_set_dev(bio, master_of(turn));
	submit_bio_noacct(bio);
}

static void submit_piece(struct turn *turn, struct bio *bio, sector_t start, sector_t end)
{
	struct bio *piece;

	if (start >= end)
		return;
	piece = bio_alloc_clone(master_of(turn), bio, GFP_NOIO, &turn->volume->bios);
	bio_trim(piece, start - bio->bi_iter.bi_sector, end - start);
	bio_chain(piece, bio);
	submit_bio_noacct(piece);
}

static sector_t block_end(sector_t sector, sector_t end)
{
	return min_t(sector_t, round_up(sector + 1, THR_BLOCK_SECTORS), end);
}

/* From a copy, since a bio's pages can change under their checksum. */
static int write_witnesses(struct turn *turn, struct bio *bio, sector_t start, sector_t end)
{
	void *copy = turn->batch->stage;
	int r = 0;

	while (!r && (start = thr_witness_next(turn->pool, start, end)) < end) {
		copy_from_bio(copy, bio, start, block_end(start, end));
		r = thr_witness_write(turn->pool, start, block_end(start, end) - start, copy);
		start = block_end(start, end);
		/* Its last record is still to be written. */
		thr_power_commit(turn->volume);
		thr_worker_nudge(turn->volume);
	}
	return r;
}

/* A witness that has been disarmed since is merely written twice. */
static int submit_others(struct turn *turn, struct bio *bio, sector_t start, sector_t end)
{
	while (start < end) {
		sector_t witness = thr_witness_next(turn->pool, start, end);

		submit_piece(turn, bio, start, witness);
		start = block_end(witness, end);
	}
	return 0;
}

/* Visits the parts of a write that were not diverted. */
static int visit_rest(struct turn *turn, struct bio *bio,
		      int (*visit)(struct turn *turn, struct bio *bio, sector_t start,
				   sector_t end))
{
	sector_t next = bio->bi_iter.bi_sector;
	struct thr_item *item, *end;
	int r = 0;

	for (item = items_of(turn, bio, &end); !r && item < end; item++) {
		sector_t chunk = thr_chunks_to_sectors(turn->pool, item->entry.chunk);

		if (item->action == THR_DIVERT) {
			r = visit(turn, bio, next, chunk);
			next = chunk + thr_chunk_sectors(turn->pool);
		}
	}
	return r ?: visit(turn, bio, next, bio_end_sector(bio));
}

/* The lane's own count keeps the gate from passing in between. */
static void count_in_flight(struct turn *turn, struct bio *bio)
{
	atomic_inc(&turn->volume->in_flight);
	thr_io_of(bio)->counted = true;
}

/* Sends what was not diverted to the master. */
static void finish_write(struct turn *turn, struct bio *bio)
{
	sector_t start = bio->bi_iter.bi_sector, stop = bio_end_sector(bio);
	u64 chunks = thr_chunk_of(turn->pool, stop - 1) - thr_chunk_of(turn->pool, start) + 1;
	struct thr_item *item, *end;
	unsigned int diverted = 0;

	for (item = items_of(turn, bio, &end); item < end; item++) {
		if (turn->error || item->error) {
			fail(turn, bio);
			return;
		}
		diverted += item->action == THR_DIVERT;
	}

	if (diverted == chunks || thr_io_of(bio)->shadow) {
		bio_endio(bio);
	} else if (!diverted && thr_witness_next(turn->pool, start, stop) == stop) {
		count_in_flight(turn, bio);
		submit_whole(turn, bio);
	} else if (visit_rest(turn, bio, write_witnesses)) {
		/* Nothing else of it is on its way, so it can start over. */
		fail(turn, bio);
	} else {
		count_in_flight(turn, bio);
		visit_rest(turn, bio, submit_others);
		bio_endio(bio);
	}
}

/* Moves *@sector past the chunks that may be discarded, or past those that may not. */
static void skip_chunks(struct thr_pool *pool, sector_t *sector, sector_t end, bool discardable)
{
	mutex_lock(&pool->lock);
	while (*sector < end) {
		u64 chunk = thr_chunk_of(pool, *sector);

		if ((thr_write_may_discard(pool, chunk) > 0) != discardable)
			break;
		*sector = min(thr_chunks_to_sectors(pool, chunk + 1), end);
	}
	mutex_unlock(&pool->lock);
}

static void finish_discard(struct turn *turn, struct bio *bio)
{
	sector_t sector = bio->bi_iter.bi_sector, end = bio_end_sector(bio), start;

	count_in_flight(turn, bio);
	while (sector < end) {
		skip_chunks(turn->pool, &sector, end, false);
		start = sector;
		skip_chunks(turn->pool, &sector, end, true);
		submit_piece(turn, bio, start, sector);
	}
	bio_endio(bio);
}

static void finish_flush(struct turn *turn, struct bio *bio)
{
	struct thr_volume *volume = turn->volume;
	struct thr_journal *journal = &turn->pool->journal;
	bool shadow = thr_io_of(bio)->shadow;

	if (turn->error &&
	    (shadow ? READ_ONCE(journal->owes_flush) : READ_ONCE(journal->owes_volume))) {
		fail(turn, bio);
	} else if (shadow) {
		bio_endio(bio);
	} else if (READ_ONCE(volume->lost_writes)) {
		WRITE_ONCE(volume->lost_writes, false);
		bio_io_error(bio);
	} else if (READ_ONCE(volume->master_flushed) == volume) {
		/* While all writes are redirected, a flush costs the master nothing. */
		bio_endio(bio);
	} else {
		/* A write that ends from here on must see it, or be covered by it. */
		smp_store_mb(volume->master_flushed, (void *)thr_io_of(bio));
		submit_whole(turn, bio);
	}
}

static void run_turn(struct thr_lane *lane, struct bio_list *bios)
{
	struct thr_volume *volume = lane->volume;
	struct turn turn = { .volume = volume, .pool = volume->pool, .batch = &lane->batch };
	struct blk_plug plug;
	struct thr_view view;
	struct bio *bio;

	while ((bio = bio_list_peek(bios)) && !thr_io_view(volume, bio, &view))
		bio_io_error(bio_list_pop(bios));
	if (!bio)
		return;

	plan(&turn, bios, view);
	while ((bio = bio_list_pop(&turn.refused)))
		bio_endio(bio);
	store(&turn);
	while ((bio = bio_list_pop(&turn.failed)))
		fail(&turn, bio);
	thr_power_commit(volume);

	blk_start_plug(&plug);
	while ((bio = bio_list_pop(&turn.planned))) {
		if (is_write(bio))
			finish_write(&turn, bio);
		else if (is_flush(bio))
			finish_flush(&turn, bio);
		else
			finish_discard(&turn, bio);
	}
	blk_finish_plug(&plug);

	if (!turn.batch->count)
		return;
	spin_lock(&volume->lock);
	volume->lone = turn.batch->count == 1 && !turn.batch->diverts;
	thr_write_retry(volume, &volume->conflicted);
	spin_unlock(&volume->lock);
	thr_worker_nudge(volume);
	thr_status_notify(volume);
}

static bool take_writes(struct thr_lane *lane, struct bio_list *bios)
{
	struct thr_volume *volume = lane->volume;
	bool taken;

	spin_lock(&volume->lock);
	taken = may_start(volume, lane);
	lane->busy = taken;
	if (taken) {
		*bios = volume->writes;
		bio_list_init(&volume->writes);
		volume->write_load = 0;
		atomic_inc(&volume->in_flight);
	}
	spin_unlock(&volume->lock);
	return taken;
}

void thr_write_work(struct work_struct *work)
{
	struct thr_lane *lane = container_of(work, struct thr_lane, work);
	struct thr_volume *volume = lane->volume;
	unsigned int noio = memalloc_noio_save();
	struct bio_list bios;
	bool taken;

	down_read(&volume->pool_sem);
	taken = take_writes(lane, &bios);
	if (taken) {
		run_turn(lane, &bios);
		thr_write_leave(volume);
	}
	up_read(&volume->pool_sem);
	memalloc_noio_restore(noio);

	/* A turn at a time, so that the worker gets its own where only the rescuer runs. */
	spin_lock(&volume->lock);
	if (taken) {
		lane->busy = false;
		start_lane(volume);
	}
	spin_unlock(&volume->lock);
}

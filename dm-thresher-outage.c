// SPDX-License-Identifier: GPL-2.0-only
/*
 * on_failure=continue: when the pool fails, the bios that need it are held, and a
 * work item tries to open it again. If the time runs out, the volume bypasses the
 * pool or else fails those bios, and the attempts go on.
 *
 * The worker keeps the time. Attempts allocate memory and wait for sick disks, so
 * they run elsewhere, and hold up the volume only to put their pool in place.
 */

#include <linux/kobject.h>
#include <linux/sched/mm.h>

#include "volume.h"

/* Between attempts. The pause grows if the disks answer, and still they do not last. */
#define LEAST_PAUSE	(HZ / 2)
#define WAITING_PAUSE	(2 * HZ)
#define MOST_PAUSE	(64 * HZ)

/* For user space to record that the master is about to be written without the pool. */
#define NOTICE		HZ

/* A bit for each 4 KiB of 4 TiB. */
#define TRAIL_BYTES	SZ_128M

void thr_outage_release(struct thr_volume *volume)
{
	struct bio_list writes = BIO_EMPTY_LIST;
	struct bio *bio;

	while ((bio = bio_list_pop(&volume->outage.held))) {
		if (bio_op(bio) == REQ_OP_READ)
			thr_read_retry(volume, bio);
		else
			bio_list_add(&writes, bio);
	}
	thr_write_retry(volume, &writes);
}

static void begin(struct thr_outage *outage)
{
	if (outage->state)
		return;
	WRITE_ONCE(outage->state, THR_OUTAGE_WAITING);
	outage->since = jiffies;
}

/* Returns whether it has taken the bio. */
static bool hold(struct thr_volume *volume, struct bio *bio)
{
	struct thr_outage *outage = &volume->outage;
	struct thr_io *io = thr_io_of(bio);

	if (!thr_pool_failed(volume->pool) || outage->state == THR_OUTAGE_BYPASSED) {
		if (io->retried)
			return false;
		io->retried = true;
		bio_list_add(&outage->held, bio);
		thr_outage_release(volume);
		return true;
	}
	if (outage->state == THR_OUTAGE_EXPIRED)
		return false;

	/* A pool that fails as soon as it is back does not get its time anew. */
	begin(outage);
	io->held_at = io->held_at ?: jiffies ?: 1;
	if (outage->state == THR_OUTAGE_WAITING && time_before(io->held_at, outage->since))
		outage->since = io->held_at;
	io->retried = false;
	bio_list_add(&outage->held, bio);
	thr_worker_wake(volume);
	return true;
}

bool thr_outage_hold(struct thr_volume *volume, struct bio *bio, void *block)
{
	struct thr_io *io = thr_io_of(bio);
	bool requeue, held;

	if (!volume->pool || !thr_pool_is_dispensable(volume->pool) || io->shadow)
		return false;
	thr_pool_probe(volume->pool, block);
	/* Setting that may be what has failed. */
	if (!thr_pool_is_dispensable(volume->pool))
		return false;

	/* Under the lock, so that it is either seen here or released by the presuspend. */
	spin_lock(&volume->lock);
	requeue = thr_pool_failed(volume->pool) && dm_noflush_suspending(io->ti) &&
		  READ_ONCE(volume->phase) == THR_QUIESCING;
	held = requeue || hold(volume, bio);
	spin_unlock(&volume->lock);

	if (requeue) {
		bio->bi_status = BLK_STS_DM_REQUEUE;
		bio_endio(bio);
	}
	return held;
}

static void free_trail(struct thr_trail *trail)
{
	if (trail)
		thr_trail_destroy(trail);
	kfree(trail);
}

/* Sends the event, and offers a fine trail. Reclaim may hold up either. */
static void herald_work(struct work_struct *work)
{
	struct thr_volume *volume = container_of(work, struct thr_volume, outage.herald);
	struct thr_outage *outage = &volume->outage;
	unsigned int noio = memalloc_noio_save();
	u64 chunks = READ_ONCE(outage->chunks);
	char text[48], *env[] = { text, NULL };
	struct thr_trail *trail = NULL;

	snprintf(text, sizeof(text), "THRESHER_OUTAGES=%llu", READ_ONCE(outage->count));
	kobject_uevent_env(&disk_to_dev(dm_disk(volume->md))->kobj, KOBJ_CHANGE, env);
	if (READ_ONCE(outage->state) == THR_OUTAGE_ANNOUNCED)
		trail = kmalloc(sizeof(*trail), GFP_KERNEL);
	if (trail)
		thr_trail_init(trail, chunks, TRAIL_BYTES);
	memalloc_noio_restore(noio);

	spin_lock(&volume->lock);
	if (outage->state == THR_OUTAGE_ANNOUNCED && outage->chunks == chunks && !outage->trail)
		swap(outage->fine, trail);
	spin_unlock(&volume->lock);
	free_trail(trail);
}

static void announce(struct thr_outage *outage, u64 count)
{
	WRITE_ONCE(outage->count, count);
	queue_work(system_unbound_wq, &outage->herald);
}

static void set_state(struct thr_volume *volume, enum thr_outage_state state)
{
	spin_lock(&volume->lock);
	WRITE_ONCE(volume->outage.state, state);
	volume->outage.since = jiffies;
	if (state != THR_OUTAGE_ANNOUNCED)
		thr_outage_release(volume);
	spin_unlock(&volume->lock);
}

static void run_out(struct thr_volume *volume)
{
	struct thr_pool *pool = volume->pool;

	if (!thr_bypass_is_possible(pool)) {
		thr_log(volume->name,
			"the pool is still away, and the master alone is not the volume: failing the I/O that needs it");
		set_state(volume, THR_OUTAGE_EXPIRED);
		return;
	}
	WRITE_ONCE(volume->outage.chunks, thr_volume_chunks(pool));
	set_state(volume, THR_OUTAGE_ANNOUNCED);
	announce(&volume->outage, pool->counters[THR_OUTAGES] + 1);
}

static void bypass(struct thr_volume *volume)
{
	struct thr_outage *outage = &volume->outage;

	thr_trail_init(&outage->coarse, outage->chunks, 0);
	spin_lock(&volume->lock);
	outage->trail = outage->fine ?: &outage->coarse;
	spin_unlock(&volume->lock);

	thr_log(volume->name,
		"going on without the pool: the snapshots lose what is overwritten until it is back");
	thr_bypass_begin(volume->pool, outage->trail);
	set_state(volume, THR_OUTAGE_BYPASSED);
}

static bool is_out_of_time(struct thr_pool *pool, unsigned long waited)
{
	/* Without snapshots there is nothing to wait for. */
	return waited >= thr_failure_timeout(pool) * HZ ||
	       (!READ_ONCE(pool->cmt.count) && thr_bypass_is_possible(pool));
}

unsigned long thr_outage_step(struct thr_volume *volume)
{
	struct thr_outage *outage = &volume->outage;
	enum thr_outage_state state;
	unsigned long waited, pause;
	bool is_awaited, is_due;

	spin_lock(&volume->lock);
	begin(outage);
	state = outage->state;
	waited = jiffies - outage->since;
	is_awaited = !bio_list_empty(&outage->held);
	pause = is_awaited ? min_t(unsigned long, outage->pause, WAITING_PAUSE) : outage->pause;
	is_due = jiffies - outage->tried_at >= pause;
	spin_unlock(&volume->lock);

	if (state == THR_OUTAGE_ANNOUNCED && waited < NOTICE)
		return NOTICE - waited;
	if (state == THR_OUTAGE_ANNOUNCED)
		bypass(volume);
	else if (state == THR_OUTAGE_WAITING && is_awaited && is_out_of_time(volume->pool, waited))
		run_out(volume);
	else if (is_due && !work_busy(&outage->attempt))
		queue_work(system_freezable_wq, &outage->attempt);
	return LEAST_PAUSE / 2;
}

struct thr_trail *thr_outage_trail(struct thr_volume *volume)
{
	struct thr_trail *trail;

	spin_lock(&volume->lock);
	trail = volume->outage.trail;
	spin_unlock(&volume->lock);
	return trail;
}

void thr_outage_end(struct thr_volume *volume)
{
	struct thr_outage *outage = &volume->outage;
	struct thr_trail *fine = NULL;

	spin_lock(&volume->lock);
	WRITE_ONCE(outage->state, THR_OUTAGE_NONE);
	outage->trail = NULL;
	swap(outage->fine, fine);
	thr_outage_release(volume);
	spin_unlock(&volume->lock);
	free_trail(fine);
}

static int open_fresh(struct thr_volume *volume, struct thr_pool *fresh)
{
	struct thr_trail *trail = thr_outage_trail(volume);
	struct thr_pool *failed = volume->pool;
	int r;

	/* Nobody has asked for a way out this time. */
	fresh->config.keep_master = false;
	fresh->config.accept_changed_master = false;
	fresh->config.forget = volume->abandoned;
	fresh->config.bypassed = trail;
	r = thr_pool_examine(fresh, failed) ?: thr_bypass_hand_over(failed, fresh);
	if (r)
		return r;
	r = thr_bypass_open(failed, fresh);
	thr_volume_lose_writes(volume, fresh->journal.dropped);
	return r ?: trail ? thr_bypass_catch_up(fresh, trail) : 0;
}

/* Leaves the pool that is not wanted any more in *@pool. */
static int put_in_place(struct thr_volume *volume, struct thr_pool **pool)
{
	struct thr_outage *outage = &volume->outage;
	struct thr_pool *failed = volume->pool;
	int r = thr_gate_close(volume);
	bool in_doubt;

	if (r)
		return r;
	down_write(&volume->pool_sem);
	r = thr_bypass_end(*pool, outage->trail, outage->count);
	/* The disks may have the count after all. */
	in_doubt = r && (outage->state == THR_OUTAGE_ANNOUNCED || outage->trail);
	if (in_doubt)
		announce(outage, outage->count + 1);
	if (!r) {
		thr_volume_adopt(volume->target, *pool);
		thr_outage_end(volume);
		*pool = failed;
	}
	up_write(&volume->pool_sem);
	/* No write may be judged by the old pool once the gate is open. */
	synchronize_rcu();
	if (in_doubt)
		schedule_timeout_idle(NOTICE);
	thr_gate_open(volume);
	return r;
}

/* Returns -EAGAIN if the disks were left alone. */
static int attempt(struct thr_volume *volume)
{
	struct thr_pool *failed = volume->pool, *pool;
	int r;

	if (!failed || !READ_ONCE(volume->outage.state) ||
	    READ_ONCE(volume->phase) == THR_SUSPENDED)
		return -EAGAIN;
	/* A sleep's own sync may be waiting for the pool, unless that is bypassed. */
	if (READ_ONCE(volume->power.state) != THR_AWAKE ||
	    (thr_power_is_drowsy() && thr_outage_trail(volume)))
		return -EAGAIN;
	if (!thr_devices_answer(failed, false, volume->outage.block))
		return -EAGAIN;
	pool = thr_target_pool(volume->target);
	if (IS_ERR(pool))
		return PTR_ERR(pool);

	r = open_fresh(volume, pool) ?: put_in_place(volume, &pool);
	if (r)
		thr_bypass_learn(failed, pool);
	else
		thr_log(volume->name, "the pool is back");
	thr_target_free_pool(pool);
	return r;
}

static void attempt_work(struct work_struct *work)
{
	struct thr_volume *volume = container_of(work, struct thr_volume, outage.attempt);
	struct thr_outage *outage = &volume->outage;
	unsigned int noio = memalloc_noio_save();
	int r;

	mutex_lock(&outage->lock);
	r = attempt(volume);
	mutex_unlock(&outage->lock);
	memalloc_noio_restore(noio);

	spin_lock(&volume->lock);
	if (r == -EAGAIN || jiffies - outage->tried_at > 2 * MOST_PAUSE)
		outage->pause = LEAST_PAUSE;
	else
		outage->pause = min_t(unsigned long, 2 * outage->pause, MOST_PAUSE);
	outage->tried_at = jiffies;
	spin_unlock(&volume->lock);
	if (!r)
		thr_worker_wake(volume);
}

int thr_outage_init(struct thr_volume *volume)
{
	struct thr_outage *outage = &volume->outage;

	mutex_init(&outage->lock);
	INIT_WORK(&outage->attempt, attempt_work);
	INIT_WORK(&outage->herald, herald_work);
	outage->pause = LEAST_PAUSE;
	outage->tried_at = jiffies;
	outage->block = kmalloc(THR_BLOCK_SIZE, GFP_KERNEL);
	return outage->block ? 0 : -ENOMEM;
}

void thr_outage_exit(struct thr_volume *volume)
{
	struct thr_outage *outage = &volume->outage;

	cancel_work_sync(&outage->attempt);
	flush_work(&outage->herald);
	free_trail(outage->fine);
	kfree(outage->block);
	mutex_destroy(&outage->lock);
}

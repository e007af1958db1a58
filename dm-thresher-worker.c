// SPDX-License-Identifier: GPL-2.0-only
/*
 * When background work runs: at once for writes that wait, at a pace that
 * spares the foreground for bulk work, and on an idle volume for the rest.
 */

#include <linux/sched/mm.h>

#include "volume.h"

#define IDLE_AFTER	HZ
#define POLL		(HZ / 4)
#define RETRY		(30 * HZ)
#define NEVER		ULONG_MAX

/* The load is light while I/O begins in fewer than one slot in so many. */
#define LIGHT_SHARE	8

enum load { IDLE, LIGHT, BUSY };

/* By load: cleaner=idle leaves the master incomplete for so many seconds, for bursts to end. */
static const unsigned int clean_after[] = { 0, 4, 30 };
/* By load: work pauses for this many times what a step took. */
static const unsigned int clean_pause[] = { 0, 1, 32 };
static const unsigned int bulk_pause[] = { 0, 4, 32 };
/* Sealing follows every snapshot, and not only what somebody asks for. */
static const unsigned int seal_pause[] = { 0, 4, 128 };

void thr_worker_wake(struct thr_volume *volume)
{
	WRITE_ONCE(volume->last_change, jiffies);
	mod_delayed_work(volume->wq, &volume->worker, 0);
}

void thr_worker_nudge(struct thr_volume *volume)
{
	WRITE_ONCE(volume->last_change, jiffies);
	if (!delayed_work_pending(&volume->worker) ||
	    time_after(READ_ONCE(volume->worker.timer.expires), jiffies + IDLE_AFTER))
		mod_delayed_work(volume->wq, &volume->worker, POLL);
}

void thr_worker_release(struct thr_volume *volume)
{
	spin_lock(&volume->lock);
	volume->need_space = false;
	volume->need_cleaner = false;
	thr_write_retry(volume, &volume->starved);
	thr_outage_release(volume);
	spin_unlock(&volume->lock);
}

/* The writes whose time is up get one more try: all if it is @hopeless, and else overlays'. */
static void give_up(struct thr_volume *volume, bool hopeless)
{
	bool at_once = hopeless &&
		       READ_ONCE(volume->pool->settings[THR_SET_ON_FULL]) == THR_FULL_ERROR;
	struct bio *bio;

	spin_lock(&volume->lock);
	bio_list_for_each(bio, &volume->starved) {
		struct thr_io *io = thr_io_of(bio);

		io->last_try = io->deadline && (hopeless || io->shadow) &&
			       (at_once || time_after_eq(jiffies, io->deadline));
	}
	spin_unlock(&volume->lock);
}

static unsigned long find_space(struct thr_volume *volume, bool need_cleaner)
{
	struct thr_pool *pool = volume->pool;
	bool is_long;
	u64 wanted;
	int r = 0;

	mutex_lock(&pool->lock);
	wanted = pool->space.wanted;
	mutex_unlock(&pool->lock);
	if (READ_ONCE(volume->phase) != THR_SUSPENDED)
		r = thr_work_make_room(pool);

	mutex_lock(&pool->lock);
	volume->lacking = r > 0 ? 0 : wanted;
	WRITE_ONCE(volume->hopeless, r <= 0);
	is_long = pool->room.steps >= THR_LONG_SEARCH;
	wanted = pool->space.wanted;
	mutex_unlock(&pool->lock);
	/* The event comes before the first write fails. */
	thr_status_notify(volume);

	if (r <= 0 || is_long)
		give_up(volume, r <= 0);
	if (r <= 0 || !wanted || need_cleaner || READ_ONCE(pool->room.lending))
		thr_worker_release(volume);
	return r > 0 ? 0 : POLL;
}

/* The others may be let past a cleaner that is stuck, or wait for space. */
static void fail_stuck_writes(struct thr_volume *volume)
{
	struct bio_list failed = BIO_EMPTY_LIST, all;
	struct bio *bio;

	spin_lock(&volume->lock);
	all = volume->starved;
	bio_list_init(&volume->starved);
	while ((bio = bio_list_pop(&all)))
		bio_list_add(thr_io_of(bio)->saw_stuck ? &failed : &volume->starved, bio);
	spin_unlock(&volume->lock);

	while ((bio = bio_list_pop(&failed)))
		bio_io_error(bio);
}

static unsigned long clean_for_writes(struct thr_volume *volume)
{
	/* With a failed pool, lanes know what is to become of them. */
	if (thr_work_step(volume->pool, THR_JOB_CLEAN) < 0 && !thr_pool_failed(volume->pool))
		fail_stuck_writes(volume);
	thr_worker_release(volume);
	return 0;
}

static bool idle_since(unsigned long time)
{
	return !time_in_range(jiffies, time, time + IDLE_AFTER);
}

static enum load measure_load(struct thr_volume *volume)
{
	unsigned long slots = READ_ONCE(volume->busy_slots);
	struct thr_pace *pace = &volume->pace;
	unsigned long elapsed = jiffies - pace->sampled_at;
	bool are_few = (slots - pace->sampled_slots) * THR_SLOT * LIGHT_SHARE < IDLE_AFTER;

	if (elapsed >= IDLE_AFTER) {
		/* After a long sleep, the I/O may all have come at its end. */
		pace->is_light = are_few && elapsed < 2 * IDLE_AFTER;
		pace->sampled_at += elapsed;
		pace->sampled_slots = slots;
	} else if (!are_few) {
		pace->is_light = false;
	}
	if (idle_since(READ_ONCE(volume->last_io)))
		return IDLE;
	return pace->is_light ? LIGHT : BUSY;
}

/* Does a step, unless the last one's pause goes on. Then it lowers *@delay to its end. */
static int paced(struct thr_pool *pool, unsigned int jobs, struct thr_stride *stride,
		 unsigned int pause, unsigned long *delay)
{
	unsigned long start = jiffies, rest = stride->took * pause, rested = start - stride->ended;
	int r;

	if (rested < rest) {
		*delay = min(*delay, rest - rested);
		return 0;
	}
	r = thr_work_step(pool, jobs);
	stride->ended = jiffies;
	stride->took = r ? stride->ended - start + 1 : 0;
	return r;
}

static int clean(struct thr_volume *volume, enum load load, unsigned long *delay)
{
	struct thr_pool *pool = volume->pool;
	u64 cleaner = READ_ONCE(pool->settings[THR_SET_CLEANER]);
	struct thr_pace *pace = &volume->pace;
	bool is_complete = thr_master_is_complete(pool);

	if (is_complete || !pace->is_behind)
		pace->behind_since = jiffies;
	pace->is_behind = !is_complete;
	if (cleaner == THR_CLEANER_ON || pool->config.mode == THR_MODE_COW)
		load = IDLE;
	if (is_complete || cleaner == THR_CLEANER_OFF ||
	    jiffies - pace->behind_since < clean_after[load] * HZ)
		return 0;
	return paced(pool, THR_JOB_CLEAN, &pace->clean, clean_pause[load], delay);
}

/* Of two jobs: progress counts before an error. */
static int either(int one, int other)
{
	return one > 0 || !other ? one : other;
}

static int bulk(struct thr_volume *volume, enum load load, unsigned long *delay)
{
	int moved = paced(volume->pool, THR_JOB_BULK & ~THR_JOB_SEAL, &volume->pace.bulk,
			  bulk_pause[load], delay);

	return either(moved, paced(volume->pool, THR_JOB_SEAL, &volume->pace.seal, seal_pause[load],
				   delay));
}

/* Snapshots grow old, and devices come back, with nothing to tell of it. */
static unsigned long idle_poll(struct thr_pool *pool)
{
	u64 seconds = READ_ONCE(pool->settings[THR_SET_COLD_AFTER]);
	bool exists, unsealed;

	mutex_lock(&pool->lock);
	exists = thr_tier_exists(pool);
	unsealed = pool->seals.unsealed;
	mutex_unlock(&pool->lock);
	if (!exists)
		return unsealed ? THR_SEAL_RETRY * HZ : NEVER;
	return seconds ? min_t(u64, seconds * HZ / 2, RETRY) : RETRY;
}

/* Returns the time until it should run again. */
static unsigned long routine(struct thr_volume *volume)
{
	enum load load = measure_load(volume);
	struct thr_pool *pool = volume->pool;
	unsigned long delay = POLL;
	int r = clean(volume, load, &delay);

	r = either(r, thr_work_step(pool, THR_JOB_RECLAIM | THR_JOB_INDEX));
	if (r <= 0)
		r = either(r, bulk(volume, load, &delay));
	if (r > 0)
		return 0;
	if (!idle_since(READ_ONCE(volume->last_change)))
		return r ? IDLE_AFTER : delay;

	thr_work_rest(pool);
	if (thr_pool_failed(pool))
		return thr_pool_is_dispensable(pool) ? 0 : NEVER;
	if (r)
		return RETRY;
	return load == IDLE ? idle_poll(pool) : delay;
}

static unsigned long step(struct thr_volume *volume, bool drowsy)
{
	bool suspended = READ_ONCE(volume->phase) == THR_SUSPENDED, need_space, need_cleaner;
	unsigned long delay;

	spin_lock(&volume->lock);
	need_space = volume->need_space;
	need_cleaner = volume->need_cleaner;
	spin_unlock(&volume->lock);

	if (thr_pool_failed(volume->pool) && thr_pool_is_dispensable(volume->pool)) {
		if (need_space || need_cleaner)
			thr_worker_release(volume);
		delay = suspended ? NEVER : thr_outage_step(volume);
	} else if (need_space || (READ_ONCE(volume->pool->room.lending) && !suspended && !drowsy)) {
		delay = find_space(volume, need_cleaner);
	} else if (suspended) {
		delay = NEVER;
	} else if (need_cleaner) {
		delay = clean_for_writes(volume);
	} else {
		delay = drowsy ? NEVER : routine(volume);
	}
	thr_power_commit(volume);
	thr_status_notify(volume);
	return delay;
}

void thr_worker_work(struct work_struct *work)
{
	struct thr_volume *volume = container_of(work, struct thr_volume, worker.work);
	unsigned int noio = memalloc_noio_save();
	unsigned long delay = NEVER;
	bool drowsy;

	down_read(&volume->pool_sem);
	drowsy = thr_power_is_drowsy();
	if (!volume->pool)
		thr_worker_release(volume);
	else if (READ_ONCE(volume->power.state) != THR_STOPPING)
		delay = step(volume, drowsy);
	WRITE_ONCE(volume->power.rested, drowsy);
	up_read(&volume->pool_sem);
	memalloc_noio_restore(noio);

	if (!delay)
		mod_delayed_work(volume->wq, &volume->worker, 0);
	else if (delay != NEVER)
		queue_delayed_work(volume->wq, &volume->worker, delay);
}

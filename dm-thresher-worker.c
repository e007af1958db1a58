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

/* Beside foreground I/O, bulk work pauses for this many times what a step took. */
#define BULK_PAUSE	32
/* Sealing follows every snapshot, and not only what somebody asks for. */
#define SEAL_PAUSE	128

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
	spin_unlock(&volume->lock);
}

/* No space can be had: the writes whose time is up get one more try. */
static void give_up(struct thr_volume *volume)
{
	bool at_once = READ_ONCE(volume->pool->settings[THR_SET_ON_FULL]) == THR_FULL_ERROR;
	struct bio *bio;

	spin_lock(&volume->lock);
	bio_list_for_each(bio, &volume->starved) {
		struct thr_io *io = thr_io_of(bio);

		io->last_try = io->deadline && (at_once || time_after_eq(jiffies, io->deadline));
	}
	spin_unlock(&volume->lock);
}

static unsigned long find_space(struct thr_volume *volume)
{
	struct thr_pool *pool = volume->pool;
	u64 wanted;
	int r = 0;

	mutex_lock(&pool->lock);
	wanted = pool->space.wanted;
	mutex_unlock(&pool->lock);
	if (READ_ONCE(volume->phase) != THR_SUSPENDED)
		r = thr_work_make_room(pool);

	mutex_lock(&pool->lock);
	volume->lacking = r > 0 ? 0 : wanted;
	wanted = pool->space.wanted;
	mutex_unlock(&pool->lock);
	/* The event comes before the first write fails. */
	thr_status_notify(volume);

	if (r <= 0)
		give_up(volume);
	if (r <= 0 || !wanted)
		thr_worker_release(volume);
	return r > 0 ? 0 : POLL;
}

static unsigned long clean_for_writes(struct thr_volume *volume)
{
	struct bio_list failed = BIO_EMPTY_LIST;
	struct bio *bio;

	if (thr_work_step(volume->pool, THR_JOB_CLEAN) < 0) {
		spin_lock(&volume->lock);
		/* Writes that have come to wait for space meanwhile are not to fail with them. */
		if (!volume->need_space)
			swap(failed, volume->starved);
		spin_unlock(&volume->lock);
	}
	while ((bio = bio_list_pop(&failed)))
		bio_io_error(bio);
	thr_worker_release(volume);
	return 0;
}

static bool idle_since(unsigned long time)
{
	return !time_in_range(jiffies, time, time + IDLE_AFTER);
}

static bool may_clean(struct thr_pool *pool, bool idle)
{
	u64 cleaner = READ_ONCE(pool->settings[THR_SET_CLEANER]);

	return cleaner == THR_CLEANER_ON ||
	       (cleaner == THR_CLEANER_IDLE && (idle || pool->config.mode == THR_MODE_COW));
}

/* Unless it is @idle, not before *@next. */
static int paced(struct thr_pool *pool, unsigned int jobs, bool idle, unsigned long *next,
		 unsigned int pause)
{
	unsigned long start = jiffies;
	int r;

	if (!idle && time_in_range(*next, start + 1, start + RETRY * pause))
		return 0;
	r = thr_work_step(pool, jobs);
	*next = jiffies + (jiffies - start + 1) * pause;
	return r;
}

static int bulk(struct thr_volume *volume, bool idle)
{
	int moved = paced(volume->pool, THR_JOB_BULK & ~THR_JOB_SEAL, idle, &volume->next_bulk,
			  BULK_PAUSE);
	int sealed = paced(volume->pool, THR_JOB_SEAL, idle, &volume->next_seal, SEAL_PAUSE);

	return moved > 0 || !sealed ? moved : sealed;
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
	bool idle = idle_since(READ_ONCE(volume->last_io));
	struct thr_pool *pool = volume->pool;
	int r, moved = 0;

	r = thr_work_step(pool, THR_JOB_RECLAIM | THR_JOB_INDEX |
				(may_clean(pool, idle) ? THR_JOB_CLEAN : 0));
	if (r <= 0)
		moved = bulk(volume, idle);
	if (r > 0 || moved > 0)
		return 0;
	if (!idle_since(READ_ONCE(volume->last_change)))
		return r ? IDLE_AFTER : POLL;

	thr_work_rest(pool);
	if (thr_pool_failed(pool))
		return NEVER;
	if (r || moved)
		return RETRY;
	return idle ? idle_poll(pool) : POLL;
}

static unsigned long step(struct thr_volume *volume, bool drowsy)
{
	bool need_space, need_cleaner;
	unsigned long delay;

	spin_lock(&volume->lock);
	need_space = volume->need_space;
	need_cleaner = volume->need_cleaner;
	spin_unlock(&volume->lock);

	if (need_space)
		delay = find_space(volume);
	else if (READ_ONCE(volume->phase) == THR_SUSPENDED)
		delay = NEVER;
	else if (need_cleaner)
		delay = clean_for_writes(volume);
	else
		delay = drowsy ? NEVER : routine(volume);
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

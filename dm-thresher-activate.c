// SPDX-License-Identifier: GPL-2.0-only
/*
 * Each table brings a pool object of its own, which only examines the disks until
 * the table is resumed. A reload then closes the old one and opens the new, so that
 * adding devices, growing and recovering from a failed pool are all an activation.
 */

#include <linux/sched/mm.h>
#include <linux/sched/signal.h>

#include "message.h"

static bool query_interrupted(void *context)
{
	struct thr_volume *volume = context;
	enum thr_phase phase = READ_ONCE(volume->phase);

	if (current_work() == &volume->outage.attempt)
		return phase != THR_RUNNING || thr_power_is_drowsy();
	return signal_pending(current) || phase == THR_SUSPENDING || phase == THR_QUIESCING ||
	       thr_message_must_yield();
}

static void free_disks(struct thr_config *config)
{
	thr_disk_destroy(config->master);
	while (config->nr_disks)
		thr_disk_destroy(config->disks[--config->nr_disks]);
}

void thr_target_free_pool(struct thr_pool *pool)
{
	struct thr_config config = pool->config;

	thr_pool_destroy(pool);
	free_disks(&config);
}

struct thr_pool *thr_target_pool(struct thr_target *target)
{
	struct thr_config config = target->config;
	struct thr_pool *pool = ERR_PTR(-ENOMEM);
	struct thr_disk *disk;
	unsigned int i;

	config.name = target->volume->name;
	config.pins = &target->volume->pins;
	config.interrupted = query_interrupted;
	config.context = target->volume;
	config.master = thr_disk_create(target->master, false);
	for (i = 0, disk = config.master; disk && i < target->nr_devices; i++) {
		disk = thr_disk_create(target->devices[i], !test_bit(i, &config.cold));
		config.disks[config.nr_disks++] = disk;
	}
	if (disk)
		pool = thr_pool_create(&config);
	if (IS_ERR(pool))
		free_disks(&config);
	return pool;
}

static void pool_free(struct thr_target *target)
{
	if (target->pool)
		thr_target_free_pool(target->pool);
	target->pool = NULL;
}

static int pool_alloc(struct thr_target *target)
{
	struct thr_pool *pool = thr_target_pool(target);

	if (!IS_ERR(pool))
		target->pool = pool;
	return PTR_ERR_OR_ZERO(pool);
}

/*
 * A resume that fails leaves the volume suspended and without a pool. So a new
 * device is flushed, and those of a failed pool get their first block written back.
 */
static int try_writing(struct thr_pool *pool, bool failed)
{
	const struct thr_config *config = &pool->config;
	unsigned int i;

	for (i = 0; i < config->nr_disks; i++) {
		struct thr_disk *disk = config->disks[i];
		bool known = thr_space_device(pool, disk) < THR_MAX_DEVICES;

		if (test_bit(i, &pool->absent) ||
		    (known && (!failed || test_bit(i, &config->cold))))
			continue;
		if ((known && (thr_disk_io(THR_READ, disk, 0, THR_BLOCK_SECTORS, pool->block) ||
			       thr_disk_io(THR_WRITE, disk, 0, THR_BLOCK_SECTORS, pool->block))) ||
		    thr_disk_flush(disk))
			return thr_refuse(pool, -EIO, "cannot write to %s", thr_disk_name(disk));
	}
	return 0;
}

/* What is mounted on the volume, or cached of it, is as old as the hibernation image. */
static int check_not_moved(struct thr_volume *volume, struct thr_pool *pool)
{
	const struct thr_config *config = &pool->config;

	if (!volume->power.left_at || (volume->power.left_at == pool->generation &&
				       !config->keep_master && !config->accept_changed_master))
		return 0;
	return thr_refuse(pool, -ESTALE,
			  "another boot has used the pool or the master: remove the volume and create it again");
}

static int examine(struct thr_target *target)
{
	struct thr_volume *volume = target->volume;
	struct thr_pool *pool = target->pool;
	unsigned int noio = memalloc_noio_save();
	int r;

	mutex_lock(&volume->outage.lock);
	down_read(&volume->pool_sem);
	pool->config.forget = volume->abandoned;
	pool->config.bypassed = thr_outage_trail(volume);
	r = thr_pool_examine(pool, volume->pool);
	if (!r && memchr_inv(volume->uuid, 0, sizeof(volume->uuid)) &&
	    memcmp(volume->uuid, pool->uuid, sizeof(volume->uuid)))
		r = thr_refuse(pool, -EINVAL, "a reload cannot change to another pool");
	if (!r && volume->pool && pool->config.bypassed)
		r = thr_bypass_check(volume->pool, pool);
	r = r ?: check_not_moved(volume, pool);
	if (!r && volume->pool)
		r = try_writing(pool, thr_pool_failed(volume->pool));
	up_read(&volume->pool_sem);
	mutex_unlock(&volume->outage.lock);
	memalloc_noio_restore(noio);
	return r;
}

int thr_target_examine(struct thr_target *target)
{
	int r = pool_alloc(target);

	if (r) {
		target->ti->error = "Cannot allocate the pool";
		return r;
	}
	r = examine(target);
	if (r)
		target->ti->error = "The pool or the master was refused; the log says why";
	return r;
}

void thr_volume_lose_writes(struct thr_volume *volume, unsigned long regions)
{
	struct thr_pin *pin;

	if (regions & BIT(THR_REGION_REDIRECT))
		WRITE_ONCE(volume->lost_writes, true);
	spin_lock(&volume->pins.lock);
	list_for_each_entry(pin, &volume->pins.list, list)
		if (pin->writer && regions & BIT(THR_REGION_OVERLAY))
			WRITE_ONCE(pin->id, 0);
	spin_unlock(&volume->pins.lock);
}

static void pool_finish(struct thr_volume *volume, bool is_handed_over)
{
	struct thr_pool *pool = volume->pool;

	if (volume->abandoned && !is_handed_over)
		volume->abandoned = thr_pool_abandon(pool);
	/* Messages and writable shadows may have added to the journal since the suspend. */
	thr_pool_lock_all(pool);
	if (pool->dirty)
		thr_pool_checkpoint(pool);
	thr_pool_unlock_all(pool);

	/* A failed pool takes acknowledged writes with it, and their writers must learn of that. */
	if (!is_handed_over && pool->journal.owes_volume)
		thr_volume_lose_writes(volume, BIT(THR_REGION_REDIRECT));
	if (!is_handed_over && pool->journal.owes_flush)
		thr_volume_lose_writes(volume, BIT(THR_REGION_OVERLAY));
}

/* The volume is suspended. After a hibernation, it may have a target but no pool. */
static void pool_close(struct thr_volume *volume, bool is_handed_over)
{
	lockdep_assert_held_write(&volume->pool_sem);
	if (volume->pool)
		pool_finish(volume, is_handed_over);
	if (volume->target)
		pool_free(volume->target);
	WRITE_ONCE(volume->target, NULL);
	volume->pool = NULL;
}

static void lock_pool(struct thr_volume *volume)
{
	mutex_lock(&volume->outage.lock);
	down_write(&volume->pool_sem);
}

static void unlock_pool(struct thr_volume *volume)
{
	up_write(&volume->pool_sem);
	mutex_unlock(&volume->outage.lock);
}

void thr_target_close(struct thr_target *target)
{
	struct thr_volume *volume = target->volume;

	/* Any other table may go while I/O runs, which a waiting writer would hold up. */
	if (READ_ONCE(volume->target) == target) {
		lock_pool(volume);
		if (volume->target == target)
			pool_close(volume, false);
		unlock_pool(volume);
	}
	pool_free(target);
}

/* Opening may have dropped all snapshots, and their shadows must then fail. */
static void check_pins(struct thr_volume *volume)
{
	struct thr_pin *pin;

	spin_lock(&volume->pins.lock);
	list_for_each_entry(pin, &volume->pins.list, list)
		if (!volume->pool->counters[THR_SNAPSHOTS])
			WRITE_ONCE(pin->id, 0);
	spin_unlock(&volume->pins.lock);
}

void thr_volume_adopt(struct thr_target *target, struct thr_pool *pool)
{
	struct thr_volume *volume = target->volume;

	target->pool = pool;
	rcu_assign_pointer(target->mapped, pool);
	WRITE_ONCE(volume->target, target);
	volume->pool = pool;
	volume->abandoned = false;
	volume->lacking = 0;
	WRITE_ONCE(volume->hopeless, false);
	WRITE_ONCE(volume->power.left_at, 0);
	volume->news.evicted = pool->counters[THR_EVICTED];
	volume->news.scrubs = pool->counters[THR_SCRUB_ENDED];
	memcpy(volume->uuid, pool->uuid, sizeof(volume->uuid));
	check_pins(volume);
}

static int pool_open(struct thr_target *target)
{
	struct thr_volume *volume = target->volume;
	struct thr_trail *trail = thr_outage_trail(volume);
	int r = target->pool ? 0 : pool_alloc(target);
	bool is_handed_over;

	if (!r)
		target->pool->config.bypassed = trail;
	is_handed_over = !r && volume->pool && volume->outage.state &&
			 !thr_pool_examine(target->pool, volume->pool) &&
			 !thr_bypass_hand_over(volume->pool, target->pool);
	pool_close(volume, is_handed_over);
	/* The table may have been examined before the hibernation. */
	if (!r && volume->power.left_at)
		r = thr_pool_examine(target->pool, NULL) ?: check_not_moved(volume, target->pool);
	if (!r) {
		target->pool->config.forget = volume->abandoned;
		r = thr_pool_open(target->pool);
		if (volume->outage.state)
			thr_volume_lose_writes(volume, target->pool->journal.dropped);
	}
	if (!r && volume->outage.state)
		r = thr_bypass_end(target->pool, trail, volume->outage.count);
	if (r) {
		pool_free(target);
		return r;
	}
	thr_volume_adopt(target, target->pool);
	thr_outage_end(volume);
	return 0;
}

int thr_volume_resume(struct thr_target *target)
{
	struct thr_volume *volume = target->volume;
	unsigned int noio = memalloc_noio_save();
	int r = 0;

	lock_pool(volume);
	if (volume->target == target)
		thr_pool_resume(target->pool);
	else
		r = pool_open(target);
	unlock_pool(volume);
	memalloc_noio_restore(noio);
	if (r)
		return r;

	WRITE_ONCE(volume->phase, THR_RUNNING);
	WRITE_ONCE(volume->last_io, jiffies);
	thr_worker_wake(volume);
	return 0;
}

void thr_volume_suspend(struct thr_volume *volume)
{
	unsigned int noio = memalloc_noio_save();

	WRITE_ONCE(volume->phase, THR_SUSPENDED);
	/* For writing, so as to wait out a step of the worker that began before. */
	lock_pool(volume);
	if (volume->pool)
		thr_pool_pause(volume->pool);
	unlock_pool(volume);
	memalloc_noio_restore(noio);
}

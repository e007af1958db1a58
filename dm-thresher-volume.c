// SPDX-License-Identifier: GPL-2.0-only
/*
 * A volume is shared by its tables and its shadows. Each table brings a pool
 * object of its own, which only examines the disks until the table is resumed.
 * A reload then closes the old one and opens the new, so that adding devices,
 * growing and recovering from a failed pool are all just an activation.
 *
 * The list of volumes is here, and with it the shrinker of all their caches.
 */

#include <linux/sched/mm.h>
#include <linux/sched/signal.h>

#include "compat.h"
#include "message.h"

static LIST_HEAD(volumes);
static DEFINE_MUTEX(volumes_lock);
static struct shrinker *shrinker;

static void volume_destroy(struct thr_volume *volume)
{
	unsigned int i;

	thr_outage_exit(volume);
	if (volume->wq) {
		thr_power_volume_exit(volume);
		/* Lanes wake the worker; without bios, the worker wakes no lane. */
		for (i = 0; i < THR_WRITE_LANES; i++)
			flush_work(&volume->writers[i].work);
		for (i = 0; i < THR_READ_LANES; i++)
			flush_work(&volume->readers[i].work);
		cancel_delayed_work_sync(&volume->worker);
		destroy_workqueue(volume->wq);
	}
	/* A lane that has changed queues can still be leaving its last turn on the other. */
	if (volume->local_wq)
		destroy_workqueue(volume->local_wq);
	for (i = 0; i < THR_WRITE_LANES; i++)
		thr_batch_destroy(&volume->writers[i].batch);
	for (i = 0; i < THR_READ_LANES; i++)
		thr_batch_destroy(&volume->readers[i].batch);
	bioset_exit(&volume->bios);
	mutex_destroy(&volume->freeze_lock);
	kfree(volume);
}

static int lane_init(struct thr_volume *volume, struct thr_lane *lane, unsigned int sectors)
{
	lane->volume = volume;
	return thr_batch_init(&lane->batch, volume->chunk_shift, sectors);
}

static struct thr_volume *volume_create(struct thr_target *target)
{
	struct thr_volume *volume = kzalloc(sizeof(*volume), GFP_KERNEL);
	unsigned int i;
	int r;

	if (!volume)
		return NULL;
	INIT_LIST_HEAD(&volume->targets);
	volume->md = dm_table_get_md(target->ti->table);
	volume->dev = disk_devt(dm_disk(volume->md));
	volume->master = target->master->bdev->bd_dev;
	strscpy(volume->name, dm_device_name(volume->md), sizeof(volume->name));
	volume->chunk_shift = target->config.chunk_shift;
	volume->logical_block_size = bdev_logical_block_size(target->master->bdev);
	volume->physical_block_size = bdev_physical_block_size(target->master->bdev);
	INIT_DELAYED_WORK(&volume->worker, thr_worker_work);
	thr_power_volume_init(volume);
	spin_lock_init(&volume->pins.lock);
	INIT_LIST_HEAD(&volume->pins.list);
	init_rwsem(&volume->pool_sem);
	volume->phase = THR_SUSPENDED;
	mutex_init(&volume->freeze_lock);
	spin_lock_init(&volume->lock);
	init_waitqueue_head(&volume->quiet);
	volume->last_io = jiffies;
	volume->last_change = jiffies;
	volume->pace.sampled_at = jiffies;

	r = thr_outage_init(volume) ?: bioset_init(&volume->bios, BIO_POOL_SIZE, 0, 0);
	for (i = 0; !r && i < THR_WRITE_LANES; i++) {
		INIT_WORK(&volume->writers[i].work, thr_write_work);
		r = lane_init(volume, &volume->writers[i], THR_BATCH_SECTORS);
	}
	for (i = 0; !r && i < THR_READ_LANES; i++) {
		INIT_WORK(&volume->readers[i].work, thr_read_work);
		r = lane_init(volume, &volume->readers[i], THR_READ_SECTORS);
	}
	/* No work waits for another to start, so one rescuer for each is enough. */
	if (!r)
		volume->local_wq = alloc_workqueue("dm-thr-local/%s",
						   WQ_MEM_RECLAIM | WQ_CPU_INTENSIVE, 0,
						   volume->name);
	if (volume->local_wq)
		volume->wq = alloc_workqueue("dm-thresher/%s", WQ_MEM_RECLAIM | WQ_UNBOUND, 0,
					     volume->name);
	if (volume->wq)
		return volume;
	volume_destroy(volume);
	return NULL;
}

static struct thr_volume *volume_find(dev_t dev)
{
	struct thr_volume *volume;

	lockdep_assert_held(&volumes_lock);
	list_for_each_entry(volume, &volumes, list)
		if (volume->dev == dev)
			return volume;
	return NULL;
}

bool thr_volumes_all(bool (*visit)(struct thr_volume *volume))
{
	struct thr_volume *volume;
	bool all = true;

	mutex_lock(&volumes_lock);
	list_for_each_entry(volume, &volumes, list)
		all &= visit(volume);
	mutex_unlock(&volumes_lock);
	return all;
}

struct thr_volume *thr_volume_get(dev_t dev)
{
	struct thr_volume *volume;

	mutex_lock(&volumes_lock);
	volume = volume_find(dev);
	if (volume)
		volume->users++;
	mutex_unlock(&volumes_lock);
	return volume;
}

void thr_volume_put(struct thr_volume *volume)
{
	bool last;

	mutex_lock(&volumes_lock);
	last = !--volume->users;
	mutex_unlock(&volumes_lock);
	if (last)
		volume_destroy(volume);
}

static bool target_uses(const struct thr_target *target, const struct dm_dev *dev)
{
	bool used = target->master->bdev == dev->bdev;
	unsigned int i;

	for (i = 0; i < target->nr_devices; i++)
		used |= target->devices[i]->bdev == dev->bdev;
	return used;
}

/* Device-mapper's own claim does not keep its devices apart. */
static bool used_elsewhere(const struct thr_volume *own, const struct dm_dev *dev)
{
	struct thr_target *target;
	struct thr_volume *volume;

	list_for_each_entry(volume, &volumes, list)
		list_for_each_entry(target, &volume->targets, list)
			if (volume != own && target_uses(target, dev))
				return true;
	return false;
}

/* The volume would wait for its own I/O. A read-only shadow is refused as read-only. */
static bool is_own(struct thr_target *target, struct thr_volume *volume, const struct dm_dev *dev)
{
	bool own = dev->bdev->bd_disk == dm_disk(dm_table_get_md(target->ti->table));
	struct thr_pin *pin;

	if (!volume)
		return own;
	spin_lock(&volume->pins.lock);
	list_for_each_entry(pin, &volume->pins.list, list)
		own |= pin->writer && dev->bdev->bd_disk == dm_disk((void *)pin->writer);
	spin_unlock(&volume->pins.lock);
	return own;
}

static int check_sharing(struct thr_target *target, struct thr_volume *volume)
{
	struct dm_target *ti = target->ti;
	unsigned int i;

	if (is_own(target, volume, target->master)) {
		ti->error = "The volume and its shadows cannot be its master";
		return -EINVAL;
	}
	if (used_elsewhere(volume, target->master)) {
		ti->error = "The master is in use by another volume";
		return -EBUSY;
	}
	for (i = 0; i < target->nr_devices; i++) {
		if (used_elsewhere(volume, target->devices[i])) {
			ti->error = "A pool device is in use by another volume";
			return -EBUSY;
		}
		if (is_own(target, volume, target->devices[i])) {
			ti->error = "The volume and its shadows cannot be devices of its pool";
			return -EINVAL;
		}
	}
	if (volume && volume->master != target->master->bdev->bd_dev) {
		ti->error = "A reload cannot change the master";
		return -EINVAL;
	}
	if (volume && volume->chunk_shift != target->config.chunk_shift) {
		ti->error = "A reload cannot change the chunk size";
		return -EINVAL;
	}
	return 0;
}

static int join_volume(struct thr_target *target)
{
	struct thr_volume *volume;
	int r;

	volume = volume_find(disk_devt(dm_disk(dm_table_get_md(target->ti->table))));
	r = check_sharing(target, volume);
	if (r)
		return r;
	if (!volume) {
		volume = volume_create(target);
		if (!volume) {
			target->ti->error = "Cannot allocate the volume";
			return -ENOMEM;
		}
		list_add(&volume->list, &volumes);
	}
	volume->users++;
	list_add(&target->list, &volume->targets);
	target->volume = volume;
	return 0;
}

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

int thr_volume_attach(struct thr_target *target)
{
	int r;

	mutex_lock(&volumes_lock);
	r = join_volume(target);
	mutex_unlock(&volumes_lock);
	if (r)
		return r;

	r = pool_alloc(target);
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

void thr_volume_detach(struct thr_target *target)
{
	struct thr_volume *volume = target->volume;

	if (!volume)
		return;
	/* Any other table may go while I/O runs, which a waiting writer would hold up. */
	if (READ_ONCE(volume->target) == target) {
		lock_pool(volume);
		if (volume->target == target)
			pool_close(volume, false);
		unlock_pool(volume);
	}
	pool_free(target);
	thr_worker_release(volume);

	/* Shadows may keep it, but no table will find it again. */
	mutex_lock(&volumes_lock);
	list_del(&target->list);
	if (list_empty(&volume->targets))
		list_del(&volume->list);
	mutex_unlock(&volumes_lock);
	thr_volume_put(volume);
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

/* Counts the caches in KiB, or with @scan frees that many. */
static unsigned long visit_caches(unsigned long scan)
{
	struct thr_volume *volume;
	unsigned long kib = 0;

	if (!mutex_trylock(&volumes_lock))
		return 0;
	list_for_each_entry(volume, &volumes, list) {
		if (!down_read_trylock(&volume->pool_sem))
			continue;
		if (volume->pool && !scan)
			kib += thr_pool_cached(volume->pool);
		else if (volume->pool && kib < scan)
			kib += thr_pool_shrink(volume->pool, scan - kib);
		up_read(&volume->pool_sem);
	}
	if (scan)
		list_rotate_left(&volumes);
	mutex_unlock(&volumes_lock);
	return kib;
}

static unsigned long count_caches(struct shrinker *unused, struct shrink_control *control)
{
	return visit_caches(0);
}

static unsigned long scan_caches(struct shrinker *unused, struct shrink_control *control)
{
	return visit_caches(control->nr_to_scan) ?: SHRINK_STOP;
}

int __init thr_volumes_init(void)
{
	const struct shrinker model = {
		.count_objects = count_caches,
		.scan_objects = scan_caches,
		.seeks = DEFAULT_SEEKS,
	};
	int r;

	shrinker = thr_shrinker_create(&model, "dm-thresher");
	if (!shrinker)
		return -ENOMEM;
	r = thr_power_init();
	if (r)
		shrinker_free(shrinker);
	return r;
}

void thr_volumes_exit(void)
{
	thr_power_exit();
	shrinker_free(shrinker);
}

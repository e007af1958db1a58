// SPDX-License-Identifier: GPL-2.0-only
/*
 * A volume is shared by its tables and its shadows. The list of volumes is here,
 * and with it the shrinker of all their caches.
 */

#include "compat.h"
#include "volume.h"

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

int thr_volume_attach(struct thr_target *target)
{
	int r;

	mutex_lock(&volumes_lock);
	r = join_volume(target);
	mutex_unlock(&volumes_lock);
	return r ?: thr_target_examine(target);
}

void thr_volume_detach(struct thr_target *target)
{
	struct thr_volume *volume = target->volume;

	if (!volume)
		return;
	thr_target_close(target);
	thr_worker_release(volume);

	/* Shadows may keep it, but no table will find it again. */
	mutex_lock(&volumes_lock);
	list_del(&target->list);
	if (list_empty(&volume->targets))
		list_del(&volume->list);
	mutex_unlock(&volumes_lock);
	thr_volume_put(volume);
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

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The thresher-shadow target: a snapshot as a device. It has no I/O path of its
 * own, and queues its bios to the lanes of its volume.
 */

#include <linux/device_cgroup.h>
#include <linux/module.h>

#include "compat.h"
#include "volume.h"

static int parse_features(struct dm_target *ti, unsigned int argc, char **argv, struct thr_pin *pin)
{
	static const struct dm_arg count = { 0, 2, "Invalid number of feature arguments" };
	struct dm_arg_set args = { argc, argv };
	unsigned int words = 0;

	if (argc && dm_read_arg_group(&count, &args, &words, &ti->error))
		return -EINVAL;
	if (args.argc != words) {
		ti->error = "Too many arguments";
		return -EINVAL;
	}
	while (args.argc) {
		const char *word = dm_shift_arg(&args);

		if (!strcasecmp(word, "writable") && !pin->writer) {
			pin->writer = dm_table_get_md(ti->table);
		} else if (!strcasecmp(word, "evictable") && !pin->evictable) {
			pin->evictable = true;
		} else {
			ti->error = "Unknown feature argument, or a repeated one";
			return -EINVAL;
		}
	}
	return 0;
}

/*
 * dm_get_device() claims a device, which would exclude a mounted volume. Any other
 * open keeps the volume's page cache from being written out and dropped when its
 * last user closes it. So only device-mapper is told, whose count forbids a removal.
 */
static int hold_device(struct thr_shadow *shadow, dev_t dev)
{
	struct mapped_device *md = dm_get_md(dev);
	int r;

	if (!md)
		return -EINVAL;
	shadow->dev.bdev = dm_disk(md)->part0;
	r = thr_gendisk_open(dm_disk(md));
	dm_put(md);
	return r;
}

static int open_volume(struct dm_target *ti, struct thr_shadow *shadow, const char *path)
{
	dev_t dev;
	int r = thr_parse_device(path, &dev);

	if (!r && dev == disk_devt(dm_disk(dm_table_get_md(ti->table))))
		r = -ELOOP;
	if (!r)
		r = devcgroup_check_permission(DEVCG_DEV_BLOCK, MAJOR(dev), MINOR(dev),
					       DEVCG_ACC_READ);
	if (r) {
		ti->error = "Cannot open the volume";
		return r;
	}

	if (!hold_device(shadow, dev)) {
		shadow->volume = thr_volume_get(dev);
		if (shadow->volume)
			return 0;
		thr_gendisk_release(shadow->dev.bdev->bd_disk);
	}
	ti->error = "The device is not a thresher volume";
	return -EINVAL;
}

static int pin_snapshot(struct dm_target *ti, struct thr_shadow *shadow, const char *spec)
{
	struct thr_pool *pool = shadow->volume->pool;
	struct thr_snapshot snapshot;
	int r;

	if (!pool) {
		ti->error = "The volume is not active";
		return -ENXIO;
	}
	r = thr_snapshot_pin(pool, spec, ti->len, &shadow->pin, &snapshot);
	if (r) {
		ti->error = "Cannot open the snapshot; the log says why";
		return r;
	}
	thr_power_commit(shadow->volume);
	shadow->snapshot = snapshot.id;
	shadow->overlay = shadow->pin.writer ? snapshot.overlay : 0;
	return 0;
}

static void close_volume(struct thr_shadow *shadow)
{
	thr_volume_put(shadow->volume);
	thr_gendisk_release(shadow->dev.bdev->bd_disk);
}

static int shadow_ctr(struct dm_target *ti, unsigned int argc, char **argv)
{
	struct thr_shadow *shadow;
	int r;

	if (argc < 2) {
		ti->error = "Expected <volume> <snapshot> [<#args> <arg>...]";
		return -EINVAL;
	}
	shadow = kzalloc(sizeof(*shadow), GFP_KERNEL);
	if (!shadow) {
		ti->error = "Cannot allocate the shadow";
		return -ENOMEM;
	}

	r = parse_features(ti, argc - 2, argv + 2, &shadow->pin) ?:
	    open_volume(ti, shadow, argv[0]);
	if (r)
		goto free;
	down_read(&shadow->volume->pool_sem);
	r = pin_snapshot(ti, shadow, argv[1]);
	up_read(&shadow->volume->pool_sem);
	if (r)
		goto close;

	ti->private = shadow;
	ti->per_io_data_size = sizeof(struct thr_io);
	ti->num_flush_bios = !!shadow->pin.writer;
	ti->flush_supported = !!shadow->pin.writer;
	return 0;

close:
	close_volume(shadow);
free:
	kfree(shadow);
	return r;
}

static void shadow_dtr(struct dm_target *ti)
{
	struct thr_shadow *shadow = ti->private;

	thr_snapshot_unpin(&shadow->volume->pins, &shadow->pin);
	/* It can be evicted now, and its last writes want their record. */
	thr_worker_wake(shadow->volume);
	close_volume(shadow);
	kfree(shadow);
}

static int shadow_map(struct dm_target *ti, struct bio *bio)
{
	struct thr_shadow *shadow = ti->private;

	thr_io_init(shadow->volume, ti, bio, shadow);
	if (thr_power_refuses(shadow->volume, bio))
		return DM_MAPIO_KILL;
	if (bio_op(bio) == REQ_OP_READ && bio_sectors(bio))
		thr_read_queue(shadow->volume, bio);
	else if (bio_op(bio) == REQ_OP_WRITE && shadow->overlay)
		thr_write_queue(shadow->volume, bio);
	else
		return DM_MAPIO_KILL;
	return DM_MAPIO_SUBMITTED;
}

static void shadow_presuspend(struct dm_target *ti)
{
	struct thr_shadow *shadow = ti->private;

	thr_worker_release(shadow->volume);
}

static void shadow_resume(struct dm_target *ti)
{
	struct thr_shadow *shadow = ti->private;

	/* So that mount(8) knows, even if the table was not loaded read-only. */
	if (!shadow->overlay)
		set_disk_ro(dm_disk(dm_table_get_md(ti->table)), true);
}

static void shadow_status(struct dm_target *ti, status_type_t type, unsigned int flags,
			  char *result, unsigned int maxlen)
{
	struct thr_shadow *shadow = ti->private;
	struct thr_volume *volume = shadow->volume;
	unsigned int words = !!shadow->overlay + shadow->pin.evictable;
	unsigned int sz = 0;
	bool ok;

	switch (type) {
	case STATUSTYPE_INFO:
		down_read(&volume->pool_sem);
		ok = volume->pool && !thr_pool_failed(volume->pool) && READ_ONCE(shadow->pin.id);
		up_read(&volume->pool_sem);
		DMEMIT("state=%s snapshot=%llu writable=%d", ok ? "ok" : "failed", shadow->snapshot,
		       !!shadow->overlay);
		break;
	case STATUSTYPE_TABLE:
		DMEMIT("%u:%u %llu", MAJOR(volume->dev), MINOR(volume->dev), shadow->snapshot);
		if (words)
			DMEMIT(" %u%s%s", words, shadow->overlay ? " writable" : "",
			       shadow->pin.evictable ? " evictable" : "");
		break;
	case STATUSTYPE_IMA:
		*result = '\0';
		break;
	}
}

/* No bio is remapped, but a table without devices keeps the limits of the one before it. */
static int shadow_iterate_devices(struct dm_target *ti, iterate_devices_callout_fn fn, void *data)
{
	struct thr_shadow *shadow = ti->private;

	return fn(ti, &shadow->dev, 0, ti->len, data);
}

static void shadow_io_hints(struct dm_target *ti, struct queue_limits *limits)
{
	struct thr_shadow *shadow = ti->private;

	/* Of the volume's limits, only the sector sizes hold for the lanes. */
	blk_set_stacking_limits(limits);
	limits->logical_block_size = shadow->volume->logical_block_size;
	limits->physical_block_size = shadow->volume->physical_block_size;
	limits->io_min = shadow->volume->physical_block_size;
}

struct target_type thr_shadow_target = {
	.name = "thresher-shadow",
	.version = { 1, 1, 0 },
	.features = DM_TARGET_SINGLETON,
	.module = THIS_MODULE,
	.ctr = shadow_ctr,
	.dtr = shadow_dtr,
	.map = shadow_map,
	.presuspend = shadow_presuspend,
	.resume = shadow_resume,
	.status = shadow_status,
	.iterate_devices = shadow_iterate_devices,
	.io_hints = shadow_io_hints,
};

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The thresher target: a volume over a master, with its snapshots in a pool.
 * Documentation/thresher.rst is the reference.
 *
 * map remaps all that needs nothing from the pool, whole and without sleeping,
 * and queues the rest to the volume's lanes.
 */

#include <linux/module.h>

#include "compat.h"
#include "cow.h"
#include "volume.h"

/* Offered when the master has no discards of its own. */
#define MAX_DISCARD_SECTORS SZ_4M

static int open_device(struct thr_target *target, const char *path, struct dm_dev **dev)
{
	struct dm_target *ti = target->ti;
	int r = dm_get_device(ti, path, THR_MODE_READ | THR_MODE_WRITE, dev);

	if (r)
		return r;
	if (bdev_is_zoned((*dev)->bdev) || bdev_read_only((*dev)->bdev)) {
		thr_log(dm_table_device_name(ti->table), "%pg is zoned or read-only", (*dev)->bdev);
		dm_put_device(ti, *dev);
		*dev = NULL;
		return -EINVAL;
	}
	return 0;
}

/* The same device, or a partition and its whole disk. */
static bool overlap(const struct dm_dev *one, const struct dm_dev *other)
{
	return one->bdev == other->bdev ||
	       (one->bdev->bd_disk == other->bdev->bd_disk &&
		bdev_is_partition(one->bdev) != bdev_is_partition(other->bdev));
}

static int add_pool_device(struct thr_target *target, const char *path)
{
	struct dm_target *ti = target->ti;
	struct dm_dev *dev;
	unsigned int i;
	int r;

	if (target->nr_devices == THR_MAX_DEVICES) {
		ti->error = "A pool has at most " __stringify(THR_MAX_DEVICES) " devices";
		return -EINVAL;
	}
	r = open_device(target, path, &dev);
	if (r) {
		ti->error = "Cannot open a pool device";
		return r;
	}
	target->devices[target->nr_devices++] = dev;

	if (overlap(dev, target->master)) {
		ti->error = "The master cannot be a pool device too";
		return -EINVAL;
	}
	for (i = 0; i + 1 < target->nr_devices; i++) {
		if (overlap(dev, target->devices[i])) {
			ti->error = "A pool device is given twice";
			return -EINVAL;
		}
	}
	return 0;
}

static int parse_count(struct thr_target *target, struct dm_arg_set *args, u64 *count, char *error)
{
	if (!kstrtou64(dm_shift_arg(args), 10, count) && *count < THR_MAX_ID)
		return 0;
	target->ti->error = error;
	return -EINVAL;
}

static int parse_feature(struct thr_target *target, struct dm_arg_set *args)
{
	const char *name = dm_shift_arg(args);
	int r;

	if (!strcasecmp(name, "accept_changed_master")) {
		target->config.accept_changed_master = true;
		return 0;
	}
	if (!strcasecmp(name, "keep_master")) {
		target->config.keep_master = true;
		return 0;
	}
	if (!strcasecmp(name, "abandoned") && args->argc)
		return parse_count(target, args, &target->config.abandoned,
				   "Invalid count for abandoned");
	if (!strcasecmp(name, "outages") && args->argc)
		return parse_count(target, args, &target->config.outages,
				   "Invalid count for outages");
	if (!strcasecmp(name, "pool_dev") && args->argc)
		return add_pool_device(target, dm_shift_arg(args));
	if (!strcasecmp(name, "cold_dev") && args->argc) {
		r = add_pool_device(target, dm_shift_arg(args));
		if (!r)
			__set_bit(target->nr_devices - 1, &target->config.cold);
		return r;
	}
	if (!strcasecmp(name, "mode") && args->argc) {
		r = match_string(thr_mode_names, ARRAY_SIZE(thr_mode_names), dm_shift_arg(args));
		if (r < 0) {
			target->ti->error = "Invalid mode: it must be cow, row or auto";
			return -EINVAL;
		}
		target->config.mode = r;
		return 0;
	}
	target->ti->error = "Unknown or incomplete feature argument";
	return -EINVAL;
}

static int parse_table(struct thr_target *target, unsigned int argc, char **argv)
{
	static const struct dm_arg count = { 0, 128, "Invalid number of feature arguments" };
	struct dm_arg_set args = { argc, argv };
	struct dm_target *ti = target->ti;
	unsigned int chunk, words = 0;
	int r;

	if (argc < 3) {
		ti->error = "Expected <master> <pool> <chunk sectors> [<#args> <arg>...]";
		return -EINVAL;
	}
	if (kstrtouint(argv[2], 10, &chunk) || !is_power_of_2(chunk) ||
	    ilog2(chunk) > THR_MAX_CHUNK_SHIFT) {
		ti->error = "Invalid chunk size: it must be a power of two from 1 to 2048 sectors";
		return -EINVAL;
	}
	target->config.chunk_shift = ilog2(chunk);

	dm_consume_args(&args, 3);
	if (args.argc && dm_read_arg_group(&count, &args, &words, &ti->error))
		return -EINVAL;
	if (args.argc != words) {
		ti->error = "Too many arguments";
		return -EINVAL;
	}
	if (!(dm_table_get_mode(ti->table) & THR_MODE_WRITE)) {
		ti->error = "A volume cannot be read-only; open a shadow instead";
		return -EINVAL;
	}

	r = open_device(target, argv[0], &target->master);
	if (r) {
		ti->error = "Cannot open the master";
		return r;
	}
	for (r = add_pool_device(target, argv[1]); !r && args.argc;)
		r = parse_feature(target, &args);
	return r;
}

static void thresher_dtr(struct dm_target *ti)
{
	struct thr_target *target = ti->private;

	thr_volume_detach(target);
	while (target->nr_devices)
		dm_put_device(ti, target->devices[--target->nr_devices]);
	if (target->master)
		dm_put_device(ti, target->master);
	kfree(target);
}

static int thresher_ctr(struct dm_target *ti, unsigned int argc, char **argv)
{
	struct thr_target *target = kzalloc(sizeof(*target), GFP_KERNEL);
	int r;

	if (!target) {
		ti->error = "Cannot allocate the target";
		return -ENOMEM;
	}
	ti->private = target;
	target->ti = ti;
	target->config.sectors = ti->len;
	target->config.windows = (struct thr_window_policy)THR_BVSM_POLICY;

	r = parse_table(target, argc, argv) ?: thr_volume_attach(target);
	if (r) {
		thresher_dtr(ti);
		return r;
	}

	ti->per_io_data_size = sizeof(struct thr_io);
	ti->limit_swap_bios = true;
	ti->num_flush_bios = 1;
	ti->flush_supported = true;
	ti->num_discard_bios = 1;
	ti->discards_supported = true;
	ti->num_write_zeroes_bios = 1;
	return 0;
}

static bool write_is_direct(struct thr_volume *volume, struct thr_pool *pool, struct bio *bio)
{
	bool direct;

	if (!thr_write_enter(volume))
		return false;
	spin_lock(&pool->map_lock);
	/* Without the pool, nobody knows what a discard would cost the snapshots. */
	direct = !(pool->trail && bio_op(bio) == REQ_OP_DISCARD) &&
		 thr_write_is_direct(pool, bio->bi_iter.bi_sector, bio_sectors(bio));
	spin_unlock(&pool->map_lock);

	thr_io_of(bio)->counted = direct;
	if (!direct)
		thr_write_leave(volume);
	return direct;
}

static bool is_direct(struct thr_volume *volume, struct thr_pool *pool, struct bio *bio)
{
	/* Lanes take any empty bio for a flush. */
	if (!bio_sectors(bio))
		return !(bio->bi_opf & REQ_PREFLUSH) ||
		       (!READ_ONCE(pool->journal.owes_volume) && !READ_ONCE(volume->lost_writes));
	if (bio_op(bio) == REQ_OP_READ)
		return thr_read_is_direct(pool, bio->bi_iter.bi_sector, bio_sectors(bio));
	return write_is_direct(volume, pool, bio);
}

static int map_bio(struct thr_target *target, struct thr_pool *pool, struct bio *bio)
{
	switch (bio_op(bio)) {
	case REQ_OP_DISCARD:
		if (READ_ONCE(pool->settings[THR_SET_DISCARD]) == THR_DISCARD_PASSDOWN &&
		    bdev_max_discard_sectors(target->master->bdev))
			break;
		bio_endio(bio);
		return DM_MAPIO_SUBMITTED;
	case REQ_OP_READ:
	case REQ_OP_WRITE:
	case REQ_OP_WRITE_ZEROES:
		break;
	default:
		return DM_MAPIO_KILL;
	}

	/* File systems write their superblocks so, and dm-crypt passes the flags on. */
	if (bio_op(bio) == REQ_OP_WRITE && bio->bi_opf & (REQ_META | REQ_FUA) && bio_sectors(bio))
		thr_witness_hint(pool, bio->bi_iter.bi_sector, bio_sectors(bio));

	if (is_direct(target->volume, pool, bio)) {
		bio_set_dev(bio, target->master->bdev);
		return DM_MAPIO_REMAPPED;
	}
	if (bio_op(bio) == REQ_OP_READ)
		thr_read_queue(target->volume, bio);
	else
		thr_write_queue(target->volume, bio);
	return DM_MAPIO_SUBMITTED;
}

static int thresher_map(struct dm_target *ti, struct bio *bio)
{
	struct thr_target *target = ti->private;
	int r;

	/* A lookout's question, which is no load and must reach no disk. */
	if (bio_op(bio) == REQ_OP_READ && !bio_sectors(bio)) {
		*thr_io_of(bio) = (struct thr_io){ .ti = ti };
		bio_endio(bio);
		return DM_MAPIO_SUBMITTED;
	}
	thr_io_init(target->volume, ti, bio, NULL);
	if (thr_power_refuses(target->volume, bio))
		return DM_MAPIO_KILL;
	rcu_read_lock();
	r = map_bio(target, rcu_dereference(target->mapped), bio);
	rcu_read_unlock();
	return r;
}

static int thresher_end_io(struct dm_target *ti, struct bio *bio, blk_status_t *error)
{
	struct thr_target *target = ti->private;

	thr_write_ended(target->volume, bio, *error);
	return DM_ENDIO_DONE;
}

static void thresher_presuspend(struct dm_target *ti)
{
	struct thr_volume *volume = ((struct thr_target *)ti->private)->volume;

	WRITE_ONCE(volume->phase, THR_SUSPENDING);
	/* Wait out a freeze; no new one starts in this phase. */
	mutex_lock(&volume->freeze_lock);
	mutex_unlock(&volume->freeze_lock);

	/* From here on, a suspend without a flush requeues the writes that wait. */
	WRITE_ONCE(volume->phase, THR_QUIESCING);
	thr_worker_release(volume);
}

static void thresher_presuspend_undo(struct dm_target *ti)
{
	struct thr_target *target = ti->private;

	WRITE_ONCE(target->volume->phase, THR_RUNNING);
}

static void thresher_postsuspend(struct dm_target *ti)
{
	struct thr_target *target = ti->private;

	thr_volume_suspend(target->volume);
}

static int thresher_preresume(struct dm_target *ti)
{
	return thr_volume_resume(ti->private);
}

static void emit_table(struct thr_target *target, char *result, unsigned int maxlen)
{
	const struct thr_config *config = &target->config;
	unsigned int words = 2 * (target->nr_devices + !!config->abandoned + !!config->outages) +
			     config->accept_changed_master + config->keep_master;
	unsigned int sz = 0, i;

	DMEMIT("%s %s %u %u mode %s", target->master->name, target->devices[0]->name,
	       1U << config->chunk_shift, words, thr_mode_names[config->mode]);
	for (i = 1; i < target->nr_devices; i++)
		DMEMIT(" %s_dev %s", test_bit(i, &config->cold) ? "cold" : "pool",
		       target->devices[i]->name);
	if (config->accept_changed_master)
		DMEMIT(" accept_changed_master");
	if (config->keep_master)
		DMEMIT(" keep_master");
	if (config->abandoned)
		DMEMIT(" abandoned %llu", config->abandoned);
	if (config->outages)
		DMEMIT(" outages %llu", config->outages);
}

static void thresher_status(struct dm_target *ti, status_type_t type, unsigned int flags,
			    char *result, unsigned int maxlen)
{
	struct thr_target *target = ti->private;
	struct thr_volume *volume = target->volume;

	switch (type) {
	case STATUSTYPE_INFO:
		down_read(&volume->pool_sem);
		if (volume->pool)
			thr_status_info(volume, result, maxlen);
		else
			snprintf(result, maxlen, "state=pool_failed mode=%s outages=%llu",
				 thr_mode_names[target->config.mode], volume->outage.count);
		up_read(&volume->pool_sem);
		break;
	case STATUSTYPE_TABLE:
		emit_table(target, result, maxlen);
		break;
	case STATUSTYPE_IMA:
		*result = '\0';
		break;
	}
}

/* The master alone: no bio is remapped to the pool, whose sectors may be larger. */
static int thresher_iterate_devices(struct dm_target *ti, iterate_devices_callout_fn fn, void *data)
{
	struct thr_target *target = ti->private;

	return fn(ti, target->master, 0, ti->len, data);
}

static void thresher_io_hints(struct dm_target *ti, struct queue_limits *limits)
{
	struct thr_target *target = ti->private;

	if (bdev_max_discard_sectors(target->master->bdev))
		return;
	limits->discard_granularity = limits->logical_block_size;
	limits->max_discard_sectors = MAX_DISCARD_SECTORS;
	limits->max_hw_discard_sectors = MAX_DISCARD_SECTORS;
}

static struct target_type thresher_target = {
	.name = "thresher",
	.version = { 1, 2, 0 },
	.features = DM_TARGET_SINGLETON,
	.module = THIS_MODULE,
	.ctr = thresher_ctr,
	.dtr = thresher_dtr,
	.map = thresher_map,
	.end_io = thresher_end_io,
	.presuspend = thresher_presuspend,
	.presuspend_undo = thresher_presuspend_undo,
	.postsuspend = thresher_postsuspend,
	.preresume = thresher_preresume,
	.status = thresher_status,
	.message = thr_message,
	.iterate_devices = thresher_iterate_devices,
	.io_hints = thresher_io_hints,
};

static int __init thresher_init(void)
{
	int r = thr_volumes_init();

	if (r)
		return r;
	r = dm_register_target(&thresher_target);
	if (r)
		goto volumes;
	r = dm_register_target(&thr_shadow_target);
	if (!r)
		return 0;

	dm_unregister_target(&thresher_target);
volumes:
	thr_volumes_exit();
	return r;
}

static void __exit thresher_exit(void)
{
	dm_unregister_target(&thr_shadow_target);
	dm_unregister_target(&thresher_target);
	thr_volumes_exit();
}

module_init(thresher_init);
module_exit(thresher_exit);

MODULE_DESCRIPTION(DM_NAME " target for cheap, ranked snapshots of an existing disk");
MODULE_ALIAS("dm-thresher-shadow");
MODULE_LICENSE("GPL");

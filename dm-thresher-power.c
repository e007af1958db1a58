// SPDX-License-Identifier: GPL-2.0-only
/*
 * System sleep. A pool must not change between a memory image and its resume,
 * and must have no I/O in flight while devices are suspended.
 *
 * The PM notifier comes too early to stop a volume: the sync, the freezer and
 * swapping all still wait for writes. The device callbacks come too late to
 * write: a loop device is frozen by then, and nothing would spin a disk up. So
 * from the notifier on, volumes are drowsy: they do only the work that writes
 * wait for, and take a checkpoint whenever that runs out. The last ->prepare()
 * then has nothing to write as a rule, and stops each volume by closing its gate
 * and holding its pool_sem. It stays so while the image is written.
 *
 * An image thus has every pool at a checkpoint, with no dirty block. Any other
 * boot that opens the pool takes another, which is how a resume can tell. The
 * witnesses tell of one that mounted the bare master.
 */

#include <linux/delay.h>
#include <linux/device.h>
#include <linux/pm_domain.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/suspend.h>

#include "super.h"
#include "volume.h"

/* As much as the freezer has. */
#define PATIENCE	(20 * HZ)
#define POLL_MS		20

static struct device *pm_device;
static DECLARE_WAIT_QUEUE_HEAD(woken);
static bool drowsy;

/* Set once the image is taken, and so never in the image itself. */
static struct task_struct *image_writer;
static unsigned long writer_switches, writer_seen;

static void watch_writer(struct work_struct *work);
static DECLARE_DELAYED_WORK(watchdog, watch_writer);

bool thr_power_is_drowsy(void)
{
	return READ_ONCE(drowsy);
}

/* Leaves the cache no I/O to do or to finish, even of a pool that has failed. */
static void commit(struct thr_pool *pool)
{
	unsigned int i;

	thr_pool_lock_all(pool);
	if (pool->dirty)
		thr_pool_checkpoint(pool);
	for (i = 0; i < pool->config.nr_disks; i++)
		thr_disk_await_prefetches(pool->config.disks[i]);
	for (i = 0; i < THR_MAX_DEVICES; i++) {
		struct thr_device *device = &pool->space.devices[i];

		if (thr_pool_failed(pool) && device->has_dirty) {
			thr_buffer_commit(device->disk);
			device->has_dirty = false;
		}
	}
	thr_pool_unlock_all(pool);
}

void thr_power_commit(struct thr_volume *volume)
{
	unsigned int noio;
	bool more;

	if (!thr_power_is_drowsy() || !volume->pool)
		return;
	spin_lock(&volume->lock);
	more = !bio_list_empty(&volume->writes);
	spin_unlock(&volume->lock);
	if (more)
		return;

	noio = memalloc_noio_save();
	commit(volume->pool);
	memalloc_noio_restore(noio);
}

int thr_power_end_message(struct thr_volume *volume, int result)
{
	thr_power_commit(volume);
	/* A freezer's signal runs no handler, and an interrupted message can be repeated. */
	return result == -EINTR && signal_pending(current) ? -ERESTARTNOHAND : result;
}

bool thr_power_refuses(struct thr_volume *volume, struct bio *bio)
{
	struct thr_power *power = &volume->power;

	if (READ_ONCE(power->left_at))
		return true;
	if (READ_ONCE(power->state) != THR_IMAGED || current != READ_ONCE(image_writer) ||
	    !op_is_write(bio_op(bio)))
		return false;
	if (!power->refused)
		thr_log(volume->name, "cannot hibernate: the image must not be on a volume");
	power->refused = true;
	return true;
}

static bool pool_is_ours(struct thr_pool *pool)
{
	unsigned int copy;

	/* An activation writes both before it serves any I/O. */
	for (copy = 0; copy < THR_SUPER_COPIES; copy++)
		if (thr_super_is_intact(pool, copy))
			return !thr_witnesses_differ(pool);
	/* A disk that had failed and is still away was of no use to another boot. */
	return thr_pool_failed(pool) && !thr_member_answers(pool, pool->journal.home, pool->block);
}

/* The pool stays allocated for map, but nothing else can reach it, not even "abandon". */
static void leave_pool(struct thr_volume *volume)
{
	struct thr_pool *pool = volume->pool;
	struct thr_pin *pin;

	thr_log(volume->name,
		"another boot has used the pool or the master since the hibernation, or the pool cannot be read: stopping all I/O");
	thr_pool_fail(pool, -ESTALE, "resuming");
	thr_cmt_stop_writes(pool);
	WRITE_ONCE(volume->power.left_at, pool->generation);
	volume->pool = NULL;

	spin_lock(&volume->pins.lock);
	list_for_each_entry(pin, &volume->pins.list, list)
		pin->id = 0;
	spin_unlock(&volume->pins.lock);
}

/* The checkpoint keeps the image from passing this check again. */
static void reclaim_pool(struct thr_volume *volume)
{
	struct thr_pool *pool = volume->pool;

	thr_pool_lock_all(pool);
	if (pool_is_ours(pool))
		thr_pool_checkpoint(pool);
	else
		leave_pool(volume);
	thr_pool_unlock_all(pool);
	if (!volume->pool)
		dm_table_event(volume->target->ti->table);
}

/* It never queues: if the sleep is given up, a message may come and wait for the gate. */
static bool lock_pool(struct thr_volume *volume)
{
	while (READ_ONCE(volume->power.state) == THR_STOPPING) {
		if (down_write_trylock(&volume->pool_sem))
			return true;
		msleep(POLL_MS);
	}
	return false;
}

/* Called with the gate closed, which it opens, and with pool_sem. */
static void sleep_locked(struct thr_volume *volume)
{
	struct thr_power *power = &volume->power;
	bool imaged;

	if (volume->pool)
		commit(volume->pool);
	cmpxchg(&power->state, THR_STOPPING, THR_STOPPED);
	wait_event_idle(woken, READ_ONCE(power->state) != THR_STOPPED);

	/* In the image the gate stays closed. Here, writes that need no pool may pass. */
	imaged = smp_load_acquire(&power->state) == THR_IMAGED;	/* pairs with set_state() */
	if (imaged) {
		thr_gate_open(volume);
		wait_event_idle(woken, READ_ONCE(power->state) != THR_IMAGED);
	}
	if (xchg(&power->past_image, false) && volume->pool)
		reclaim_pool(volume);
	if (!imaged)
		thr_gate_open(volume);
}

static void sleep_work(struct work_struct *work)
{
	struct thr_volume *volume = container_of(work, struct thr_volume, power.work);
	unsigned int noio = memalloc_noio_save();

	if (!thr_gate_close(volume)) {
		if (lock_pool(volume)) {
			sleep_locked(volume);
			up_write(&volume->pool_sem);
		} else {
			thr_gate_open(volume);
		}
	}
	memalloc_noio_restore(noio);
	thr_worker_wake(volume);
}

static void set_state(struct thr_volume *volume, enum thr_sleep state)
{
	/* Pairs with sleep_locked(), which must see @past_image. */
	smp_store_release(&volume->power.state, state);
	wake_up_all(&woken);
}

/* From here to poll_all(): for thr_volumes_all(). */

static bool make_drowsy(struct thr_volume *volume)
{
	WRITE_ONCE(volume->power.rested, false);
	thr_worker_wake(volume);
	return true;
}

static bool stop(struct thr_volume *volume)
{
	set_state(volume, THR_STOPPING);
	queue_work(volume->wq, &volume->power.work);
	return true;
}

static bool mark_imaged(struct thr_volume *volume)
{
	volume->power.refused = false;
	set_state(volume, THR_IMAGED);
	return true;
}

static bool mark_restored(struct thr_volume *volume)
{
	WRITE_ONCE(volume->power.past_image, true);
	return true;
}

static bool wake(struct thr_volume *volume)
{
	set_state(volume, THR_AWAKE);
	thr_worker_wake(volume);
	return true;
}

static bool has_rested(struct thr_volume *volume)
{
	return READ_ONCE(volume->power.rested);
}

static bool lanes_are_idle(const struct thr_lane *lanes, unsigned int count)
{
	while (count--)
		if (lanes[count].busy)
			return false;
	return true;
}

static bool is_idle(struct thr_volume *volume)
{
	bool idle;

	spin_lock(&volume->lock);
	idle = lanes_are_idle(volume->writers, THR_WRITE_LANES) &&
	       lanes_are_idle(volume->readers, THR_READ_LANES) && !volume->need_cleaner;
	spin_unlock(&volume->lock);
	return idle;
}

static bool is_stopped(struct thr_volume *volume)
{
	return READ_ONCE(volume->power.state) == THR_STOPPED;
}

static bool blame(struct thr_volume *volume)
{
	if (!is_stopped(volume))
		thr_log(volume->name, "cannot sleep: a disk does not answer");
	return true;
}

/* Such writers cannot be frozen, and only user space can save their writes. */
static bool is_not_starving(struct thr_volume *volume)
{
	bool starving;

	spin_lock(&volume->lock);
	starving = (READ_ONCE(volume->hopeless) && volume->need_space) ||
		   (READ_ONCE(volume->lacking) &&
		    !lanes_are_idle(volume->writers, THR_WRITE_LANES));
	spin_unlock(&volume->lock);
	if (starving)
		thr_log(volume->name, "cannot sleep: writes wait for space in the pool");
	return !starving;
}

/* The image would find that pool changed. Going on with this boot loses less. */
static bool is_closed(struct thr_volume *volume)
{
	bool open = READ_ONCE(volume->target);

	if (open)
		thr_log(volume->name, "cannot resume an image: the volume is active already");
	return !open;
}

static bool wake_if_needed(struct thr_volume *volume)
{
	if (READ_ONCE(volume->power.state) != THR_IMAGED || is_idle(volume))
		return true;
	thr_log(volume->name,
		"hibernation waits for the volume: going on, but the image cannot be resumed");
	mark_restored(volume);
	return wake(volume);
}

static bool poll_all(bool (*test)(struct thr_volume *volume), unsigned long timeout)
{
	unsigned long end = jiffies + timeout;

	while (!thr_volumes_all(test)) {
		if (time_after(jiffies, end))
			return false;
		msleep(POLL_MS);
	}
	return true;
}

/*
 * Through dm-crypt, the image's writes come from other threads, and look like any
 * others. Only a writer that has stopped for good tells of them.
 */
static void watch_writer(struct work_struct *work)
{
	unsigned long switches = READ_ONCE(image_writer->nvcsw) + READ_ONCE(image_writer->nivcsw);

	if (switches != writer_switches ||
	    !(READ_ONCE(image_writer->__state) & TASK_UNINTERRUPTIBLE)) {
		writer_switches = switches;
		writer_seen = jiffies;
	} else if (time_after(jiffies, writer_seen + PATIENCE)) {
		thr_volumes_all(wake_if_needed);
	}
	schedule_delayed_work(&watchdog, HZ);
}

/* With an image taken, these come again to power off or suspend, and change nothing. */
static int power_prepare(struct device *dev)
{
	if (image_writer)
		return 0;
	/* One volume may be a disk of another, so none stops while any has work. */
	poll_all(is_idle, PATIENCE / 4);
	thr_volumes_all(stop);
	if (poll_all(is_stopped, PATIENCE))
		return 0;
	thr_volumes_all(blame);
	thr_volumes_all(wake);
	return -EBUSY;
}

/*
 * /dev/snapshot can ask for another image, but the volumes are past the first.
 * test_resume comes here again too, and alone is under lock_system_sleep().
 */
static int power_freeze(struct device *dev)
{
	if (!image_writer || current->flags & PF_NOFREEZE)
		return 0;
	dev_err(dev, "cannot take a second image in one hibernation\n");
	return -EBUSY;
}

static int power_restore(struct device *dev)
{
	if (!image_writer)
		thr_volumes_all(mark_restored);
	return 0;
}

static void power_complete(struct device *dev)
{
	if (!image_writer)
		thr_volumes_all(wake);
}

static int power_thaw(struct device *dev)
{
	if (image_writer)
		return 0;
	WRITE_ONCE(image_writer, get_task_struct(current));
	thr_volumes_all(mark_imaged);
	writer_seen = jiffies;
	schedule_delayed_work(&watchdog, HZ);
	return 0;
}

static struct dev_pm_domain pm_domain = {
	.ops = {
		.prepare = power_prepare,
		.freeze = power_freeze,
		.thaw = power_thaw,
		.restore = power_restore,
		.complete = power_complete,
	},
};

static int begin_transition(void)
{
	if (!thr_volumes_all(is_not_starving))
		return -EBUSY;
	/* Other drivers may need swap as they prepare. */
	device_move(pm_device, NULL, DPM_ORDER_DEV_LAST);
	WRITE_ONCE(drowsy, true);
	thr_volumes_all(make_drowsy);
	/* A volume that is late has until ->prepare(). */
	poll_all(has_rested, PATIENCE / 4);
	return 0;
}

static void end_transition(void)
{
	struct task_struct *writer = image_writer;

	cancel_delayed_work_sync(&watchdog);
	WRITE_ONCE(image_writer, NULL);
	if (writer)
		put_task_struct(writer);
	WRITE_ONCE(drowsy, false);
	thr_volumes_all(wake);
}

static int power_notify(struct notifier_block *block, unsigned long event, void *unused)
{
	switch (event) {
	case PM_RESTORE_PREPARE:
		if (!thr_volumes_all(is_closed))
			return notifier_from_errno(-EBUSY);
		fallthrough;
	case PM_HIBERNATION_PREPARE:
	case PM_SUSPEND_PREPARE:
		return notifier_from_errno(begin_transition());
	case PM_POST_RESTORE:
	case PM_POST_HIBERNATION:
	case PM_POST_SUSPEND:
		end_transition();
		return NOTIFY_OK;
	default:
		return NOTIFY_DONE;
	}
}

static struct notifier_block notifier = {
	.notifier_call = power_notify,
	/* After an image that was given up, the others may want to write. */
	.priority = INT_MAX,
};

void thr_power_volume_init(struct thr_volume *volume)
{
	INIT_WORK(&volume->power.work, sleep_work);
}

void thr_power_volume_exit(struct thr_volume *volume)
{
	/* A deferred removal needs no user space, and can end in mid-transition. */
	set_state(volume, THR_AWAKE);
	flush_work(&volume->power.work);
}

int __init thr_power_init(void)
{
	int r;

	pm_device = root_device_register(KBUILD_MODNAME);
	if (IS_ERR(pm_device))
		return PTR_ERR(pm_device);
	dev_pm_domain_set(pm_device, &pm_domain);
	r = register_pm_notifier(&notifier);
	if (r)
		root_device_unregister(pm_device);
	return r;
}

void thr_power_exit(void)
{
	unregister_pm_notifier(&notifier);
	end_transition();
	dev_pm_domain_set(pm_device, NULL);
	root_device_unregister(pm_device);
}

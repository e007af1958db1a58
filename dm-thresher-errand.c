// SPDX-License-Identifier: GPL-2.0-only
/*
 * Messages that wait, and dm_internal_suspend_fast(), which dmstats uses. That
 * holds back all new I/O and then waits for the SRCU that messages run under,
 * without a word to the target.
 *
 * So a message has a lookout, which notices that and has it yield: it returns, and
 * its ioctl starts again. A message could not return from I/O of its own to the
 * volume, so a thread does that as an errand, and can be left to finish alone.
 */

#include <linux/freezer.h>
#include <linux/kthread.h>
#include <linux/module.h>
#include <linux/pagemap.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>

#include "compat.h"
#include "message.h"

#define POLL		(HZ / 20)
#define LOCK_POLL	(HZ / 100)

/* The lookouts that have seen something. */
static LIST_HEAD(alerted);
static DEFINE_SPINLOCK(alerted_lock);

static struct block_device *own_bdev(struct thr_volume *volume)
{
	return dm_disk(volume->md)->part0;
}

/* Device-mapper fails the read-ahead that it cannot pass on, and map ends an empty read. */
static bool io_is_held_back(struct thr_volume *volume)
{
	struct bio bio;
	int r;

	bio_init(&bio, own_bdev(volume), NULL, 0, REQ_OP_READ | REQ_RAHEAD);
	r = submit_bio_wait(&bio);
	bio_uninit(&bio);
	return r;
}

/* Not in the message itself: even this bio needs memory that waiting writes may have. */
static void look_out(struct work_struct *work)
{
	struct thr_lookout *lookout = container_of(work, struct thr_lookout, work.work);

	/* An ordinary suspend holds I/O back too, but some messages work during it. */
	if (READ_ONCE(lookout->volume->phase) != THR_RUNNING || !io_is_held_back(lookout->volume)) {
		queue_delayed_work(system_unbound_wq, &lookout->work, POLL);
		return;
	}
	spin_lock(&alerted_lock);
	list_add(&lookout->list, &alerted);
	spin_unlock(&alerted_lock);
}

void thr_lookout_begin(struct thr_lookout *lookout, struct thr_volume *volume)
{
	lookout->volume = volume;
	lookout->task = current;
	INIT_LIST_HEAD(&lookout->list);
	INIT_DELAYED_WORK_ONSTACK(&lookout->work, look_out);
	queue_delayed_work(system_unbound_wq, &lookout->work, POLL);
}

int thr_lookout_end(struct thr_lookout *lookout, int result)
{
	bool yielded;

	cancel_delayed_work_sync(&lookout->work);
	destroy_delayed_work_on_stack(&lookout->work);
	spin_lock(&alerted_lock);
	yielded = result == -EINTR && !list_empty(&lookout->list);
	list_del(&lookout->list);
	spin_unlock(&alerted_lock);
	return yielded ? restart_syscall() : result;
}

bool thr_message_must_yield(void)
{
	struct thr_lookout *lookout;
	bool found = false;

	if (list_empty(&alerted))
		return false;
	spin_lock(&alerted_lock);
	list_for_each_entry(lookout, &alerted, list)
		found |= lookout->task == current;
	spin_unlock(&alerted_lock);
	return found;
}

struct thr_errand {
	struct kref users;		/* the message and the thread */
	struct task_struct *thread;
	struct thr_volume *volume;	/* the thread has a reference of its own */

	/* The message sets these, and completes @asked. */
	struct completion asked;
	enum thr_chore chore;
	bool dismissed;

	/* The thread sets this, and completes @answered. */
	struct completion answered;
	int result;
	struct completion finished;

	/* What the thread has to undo. */
	void *claim;
	bool frozen;
};

static void errand_free(struct kref *users)
{
	struct thr_errand *errand = container_of(users, struct thr_errand, users);

	put_task_struct(errand->thread);
	kfree(errand);
}

static int do_chore(struct thr_errand *errand, enum thr_chore chore)
{
	struct block_device *bdev = own_bdev(errand->volume);
	void *claim;
	int r;

	switch (chore) {
	case THR_CHORE_FREEZE:
		r = bdev_freeze(bdev);
		errand->frozen = !r;
		return r;
	case THR_CHORE_CLAIM:
		claim = thr_bdev_claim(bdev->bd_dev, errand);
		if (!IS_ERR(claim))
			errand->claim = claim;
		return PTR_ERR_OR_ZERO(claim);
	case THR_CHORE_SYNC:
		return sync_blockdev(bdev);
	case THR_CHORE_INVALIDATE:
		/* This waits for reads in flight, which may bring the old content. */
		return invalidate_inode_pages2(thr_bdev_mapping(bdev));
	default:
		return 0;
	}
}

static void answer(struct thr_errand *errand, int result)
{
	errand->result = result;
	complete(&errand->answered);
}

/* Needs freeze_lock, which keeps the device from being suspended or removed. */
static void serve(struct thr_errand *errand)
{
	enum thr_chore chore;

	answer(errand, 0);
	for (;;) {
		/* A verification can take longer than a task may hang. */
		while (!wait_for_completion_timeout(&errand->asked, HZ))
			;
		chore = xchg(&errand->chore, THR_CHORE_NONE);
		if (chore == THR_CHORE_NONE)
			break;
		answer(errand, do_chore(errand, chore));
	}
	if (errand->frozen && bdev_thaw(own_bdev(errand->volume)))
		thr_log(errand->volume->name, "cannot thaw the file system");
	if (errand->claim)
		thr_bdev_unclaim(errand->claim);
}

/* It polls, or each restart of a message would leave a thread waiting. */
static bool lock_unless_dismissed(struct thr_errand *errand)
{
	while (!READ_ONCE(errand->dismissed)) {
		if (mutex_trylock(&errand->volume->freeze_lock))
			return true;
		schedule_timeout_idle(LOCK_POLL);
	}
	return false;
}

static int errand_thread(void *data)
{
	struct thr_errand *errand = data;
	struct thr_volume *volume = errand->volume;

	/* It never freezes after this, so a hibernation waits for its last write. */
	set_freezable();
	if (lock_unless_dismissed(errand)) {
		if (READ_ONCE(volume->phase) == THR_RUNNING)
			serve(errand);
		else
			answer(errand, -EBUSY);
		mutex_unlock(&volume->freeze_lock);
	}
	thr_volume_put(volume);
	complete(&errand->finished);
	kref_put(&errand->users, errand_free);
	module_put_and_kthread_exit(0);
}

static struct thr_errand *errand_create(struct thr_volume *volume)
{
	struct thr_errand *errand = kzalloc(sizeof(*errand), GFP_KERNEL);
	struct task_struct *thread;

	if (!errand)
		return ERR_PTR(-ENOMEM);
	thread = kthread_create(errand_thread, errand, "dm-thr/%s", volume->name);
	if (IS_ERR(thread)) {
		kfree(errand);
		return ERR_CAST(thread);
	}
	kref_init(&errand->users);
	kref_get(&errand->users);
	errand->thread = get_task_struct(thread);
	errand->volume = thr_volume_get(volume->dev);
	init_completion(&errand->asked);
	init_completion(&errand->answered);
	init_completion(&errand->finished);
	__module_get(THIS_MODULE);
	wake_up_process(thread);
	return errand;
}

/* Returns false if the message is to give up. */
static bool await(struct completion *event, bool interruptible)
{
	while (!wait_for_completion_timeout(event, POLL))
		if (thr_message_must_yield() || (interruptible && signal_pending(current)))
			return false;
	return true;
}

static int await_answer(struct thr_errand *errand, bool interruptible)
{
	return await(&errand->answered, interruptible) ? errand->result : -EINTR;
}

static void leave_pool(struct thr_message *message)
{
	message->pool = NULL;
	up_read(&message->volume->pool_sem);
}

static int rejoin_pool(struct thr_message *message, int result)
{
	down_read(&message->volume->pool_sem);
	message->pool = message->volume->pool;
	if (message->pool)
		return result;
	thr_log(message->volume->name, "the pool is not open");
	return -ENXIO;
}

int thr_errand_begin(struct thr_message *message, const char *what)
{
	struct thr_errand *errand;
	int r;

	/* Its I/O would wait for the pool, and hold up the reload that brings that back. */
	if (thr_pool_failed(message->pool))
		return thr_refuse(message->pool, -EIO, "the pool has failed");
	leave_pool(message);
	errand = errand_create(message->volume);
	if (!IS_ERR(errand))
		message->errand = errand;
	r = rejoin_pool(message, PTR_ERR_OR_ZERO(errand) ?: await_answer(errand, true));
	if (r == -EBUSY)
		return thr_refuse(message->pool, r, "cannot %s: the volume is suspended", what);
	if (r == -ENOMEM || r == -EAGAIN)
		return thr_refuse(message->pool, r, "cannot %s: no thread can be started", what);
	return r;
}

int thr_errand_run(struct thr_message *message, enum thr_chore chore)
{
	struct thr_errand *errand = message->errand;
	int r;

	leave_pool(message);
	WRITE_ONCE(errand->chore, chore);
	complete(&errand->asked);
	r = await_answer(errand, false);
	/* The thread may be stuck at one page, so drop the others that need no waiting. */
	if (r == -EINTR && chore == THR_CHORE_INVALIDATE)
		invalidate_bdev(own_bdev(message->volume));
	return rejoin_pool(message, r);
}

void thr_errand_end(struct thr_message *message)
{
	struct thr_errand *errand = message->errand;

	if (!errand)
		return;
	message->errand = NULL;
	leave_pool(message);
	WRITE_ONCE(errand->dismissed, true);
	complete(&errand->asked);
	/* Once it is gone, it no longer keeps the module from being unloaded. */
	if (await(&errand->finished, false))
		kthread_stop(errand->thread);
	kref_put(&errand->users, errand_free);
	rejoin_pool(message, 0);
}

int thr_message_close_gate(struct thr_message *message)
{
	int r;

	leave_pool(message);
	r = thr_gate_close(message->volume);
	if (r)
		return rejoin_pool(message, r);
	r = rejoin_pool(message, 0);
	if (r)
		thr_gate_open(message->volume);
	return r;
}

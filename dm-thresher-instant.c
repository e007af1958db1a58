// SPDX-License-Identifier: GPL-2.0-only
/*
 * The messages that take an instant of the volume: snapshot and restore. They
 * alone do I/O to the volume itself.
 */

#include <linux/pagemap.h>

#include "compat.h"
#include "message.h"

/* I/O from a message would deadlock with a suspend, so that waits for this. */
static int begin_own_io(struct thr_message *message, const char *what)
{
	int r = mutex_lock_interruptible(&message->volume->freeze_lock);

	if (r)
		return r;
	r = thr_refuse_if_suspended(message, -EBUSY, what);
	if (r)
		mutex_unlock(&message->volume->freeze_lock);
	return r;
}

static struct block_device *own_bdev(struct thr_message *message)
{
	return dm_disk(message->volume->md)->part0;
}

struct snapshot_args {
	unsigned int rank;
	const char *name;
	bool ranked, freeze;
};

static int parse_snapshot(struct thr_message *message, struct snapshot_args *args)
{
	char **word = message->argv, **end = word + message->argc;
	int r = 0;

	for (*args = (struct snapshot_args){ .rank = 1 }; !r && word < end; word++) {
		if (!strcasecmp(*word, "rank") && word + 1 < end && !args->ranked) {
			args->ranked = true;
			r = thr_parse_rank(message, *++word, &args->rank);
		} else if (!strcasecmp(*word, "lazy") && !args->ranked) {
			args->ranked = true;
			args->rank = 0;
		} else if (!strcasecmp(*word, "name") && word + 1 < end && !args->name) {
			args->name = *++word;
		} else if (!strcasecmp(*word, "freeze") && !args->freeze) {
			args->freeze = true;
		} else {
			r = thr_refuse(message->pool, -EINVAL,
				       "unknown, repeated or incomplete argument: %.64s", *word);
		}
	}
	return r;
}

static int take(struct thr_message *message, const struct snapshot_args *args)
{
	int r = thr_gate_close(message->volume);
	u64 id;

	if (r)
		return r;
	r = thr_snapshot_take(message->pool, args->rank, args->name, &id);
	thr_gate_open(message->volume);
	if (!r)
		thr_reply(message, "%llu", id);
	return r;
}

int thr_message_snapshot(struct thr_message *message)
{
	struct snapshot_args args;
	int r = parse_snapshot(message, &args);

	if (r || !args.freeze)
		return r ?: take(message, &args);

	r = begin_own_io(message, "freeze");
	if (r)
		return r;
	r = bdev_freeze(own_bdev(message));
	if (r) {
		thr_log(message->volume->name, "cannot freeze the file system: error %d", r);
	} else {
		r = take(message, &args);
		if (bdev_thaw(own_bdev(message)))
			thr_log(message->volume->name, "cannot thaw the file system");
	}
	mutex_unlock(&message->volume->freeze_lock);
	return r;
}

static int restore_claimed(struct thr_message *message)
{
	u64 undo;
	int r;

	r = message->argc > 1 ? 0 : thr_snapshot_verify(message->pool, message->argv[0]);
	/* What was written to the device before belongs to the undo snapshot. */
	r = r ?: sync_blockdev(own_bdev(message)) ?: thr_gate_close(message->volume);
	if (r)
		return r;
	r = thr_snapshot_restore(message->pool, message->argv[0], &undo);
	thr_gate_open(message->volume);
	if (r)
		return r;

	/* This waits for reads in flight, which may bring the old content. */
	invalidate_inode_pages2(thr_bdev_mapping(own_bdev(message)));
	thr_reply(message, "%llu", undo);
	return 0;
}

int thr_message_restore(struct thr_message *message)
{
	void *handle;
	int r;

	if (message->argc > 1 && strcasecmp(message->argv[1], "unchecked"))
		return thr_refuse(message->pool, -EINVAL, "usage: restore <snapshot> [unchecked]");
	r = begin_own_io(message, "restore");
	if (r)
		return r;
	handle = thr_bdev_open(message->volume->dev, message);
	if (IS_ERR(handle)) {
		r = thr_refuse(message->pool, PTR_ERR(handle),
			       "cannot restore: the volume is mounted or in use");
	} else {
		r = restore_claimed(message);
		thr_bdev_close(handle, message);
	}
	mutex_unlock(&message->volume->freeze_lock);
	return r;
}

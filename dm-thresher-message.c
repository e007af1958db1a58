// SPDX-License-Identifier: GPL-2.0-only
/*
 * The volume's messages. They run under the SRCU that a suspend waits for, so
 * those that take long give up when one begins.
 */

#include <linux/pagemap.h>
#include <linux/sched/mm.h>

#include "compat.h"
#include "master.h"
#include "view.h"
#include "volume.h"

#define PAGE_LINES	1000
#define NUMBER_SIZE	32

struct message {
	struct thr_volume *volume;
	struct thr_pool *pool;
	char **argv;		/* after the message's name */
	unsigned int argc;

	char *result;
	unsigned int maxlen, sz;
	unsigned int lines;
};

/* Returns whether there is room for more. If not, libdevmapper asks again. */
static __printf(2, 3) bool reply(struct message *message, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	message->sz += vscnprintf(message->result + message->sz, message->maxlen - message->sz,
				  format, args);
	va_end(args);
	return ++message->lines < PAGE_LINES && message->sz + 1 < message->maxlen;
}

static int parse_number(struct message *message, const char *text, const char *what, u64 *number)
{
	if (kstrtou64(text, 10, number))
		return thr_refuse(message->pool, -EINVAL, "invalid %s: %.64s", what, text);
	return 0;
}

static int parse_rank(struct message *message, const char *text, unsigned int *rank)
{
	if (kstrtouint(text, 10, rank) || !*rank || *rank > THR_MAX_RANK)
		return thr_refuse(message->pool, -EINVAL, "invalid rank: it must be from 1 to %u",
				  THR_MAX_RANK);
	return 0;
}

static int refuse_if_suspended(struct message *message, int error, const char *what)
{
	if (READ_ONCE(message->volume->phase) == THR_RUNNING)
		return 0;
	return thr_refuse(message->pool, error, "cannot %s: the volume is suspended", what);
}

/* I/O from a message would deadlock with a suspend, so that waits for this. */
static int begin_own_io(struct message *message, const char *what)
{
	int r = mutex_lock_interruptible(&message->volume->freeze_lock);

	if (r)
		return r;
	r = refuse_if_suspended(message, -EBUSY, what);
	if (r)
		mutex_unlock(&message->volume->freeze_lock);
	return r;
}

static struct block_device *own_bdev(struct message *message)
{
	return dm_disk(message->volume->md)->part0;
}

struct snapshot_args {
	unsigned int rank;
	const char *name;
	bool ranked, freeze;
};

static int parse_snapshot(struct message *message, struct snapshot_args *args)
{
	char **word = message->argv, **end = word + message->argc;
	int r = 0;

	for (*args = (struct snapshot_args){ .rank = 1 }; !r && word < end; word++) {
		if (!strcasecmp(*word, "rank") && word + 1 < end && !args->ranked) {
			args->ranked = true;
			r = parse_rank(message, *++word, &args->rank);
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

static int take(struct message *message, const struct snapshot_args *args)
{
	int r = thr_gate_close(message->volume);
	u64 id;

	if (r)
		return r;
	r = thr_snapshot_take(message->pool, args->rank, args->name, &id);
	thr_gate_open(message->volume);
	if (!r)
		reply(message, "%llu", id);
	return r;
}

static int do_snapshot(struct message *message)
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

static int restore_claimed(struct message *message)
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
	reply(message, "%llu", undo);
	return 0;
}

static int do_restore(struct message *message)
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

static int do_delete(struct message *message)
{
	return thr_snapshot_delete(message->pool, message->argv[0]);
}

static int do_rank(struct message *message)
{
	unsigned int rank;

	return parse_rank(message, message->argv[1], &rank) ?:
	       thr_snapshot_rank(message->pool, message->argv[0], rank);
}

static int do_hold(struct message *message)
{
	return thr_snapshot_hold(message->pool, message->argv[0], true);
}

static int do_release(struct message *message)
{
	return thr_snapshot_hold(message->pool, message->argv[0], false);
}

static int do_reset(struct message *message)
{
	return thr_snapshot_reset(message->pool, message->argv[0]);
}

static int do_set(struct message *message)
{
	int r = thr_setting_set(message->pool, message->argv[0], message->argv[1]);

	thr_worker_release(message->volume);
	return r;
}

static bool list_one(struct message *message, const struct thr_snapshot *snapshot)
{
	char flags[48];

	snprintf(flags, sizeof(flags), "%s%s%s%s%s",
		 snapshot->flags & THR_SNAPSHOT_HELD ? ",held" : "",
		 thr_snapshot_is_open(message->pool, snapshot->id) ? ",open" : "",
		 snapshot->overlay ? ",overlay" : "",
		 snapshot->placement ? ",checkpoint" : "",
		 thr_snapshot_is_damaged(message->pool, snapshot) ? ",damaged" : "");
	return reply(message, "id=%llu name=%s rank=%u time=%lld sectors=%llu flags=%s\n",
		     snapshot->id, *snapshot->name ? snapshot->name : "-", snapshot->rank,
		     snapshot->time, snapshot->sectors, *flags ? flags + 1 : "-");
}

static int do_list(struct message *message)
{
	struct thr_snapshot snapshot;
	u64 id = 0;
	int r = message->argc ? parse_number(message, message->argv[0], "id", &id) : 0;

	if (!r && thr_pool_failed(message->pool))
		return thr_refuse(message->pool, -EIO, "the pool has failed");
	for (; !r; id = snapshot.id + 1) {
		mutex_lock(&message->pool->lock);
		r = thr_snapshot_next(message->pool, id, &snapshot);
		mutex_unlock(&message->pool->lock);
		if (r || (!(snapshot.flags & THR_SNAPSHOT_HIDDEN) && !list_one(message, &snapshot)))
			break;
	}
	return r == -ENOENT ? 0 : r;
}

static int do_usage(struct message *message)
{
	u64 sectors;
	int r = thr_usage(message->pool, message->argv, message->argc, &sectors);

	if (!r)
		reply(message, "sectors=%llu", sectors);
	return r;
}

static bool reply_extent(void *message, u64 sector, u64 sectors)
{
	return reply(message, "start=%llu sectors=%llu\n", sector, sectors);
}

static int do_changes(struct message *message)
{
	u64 sector = 0;
	int r = message->argc > 2 ? parse_number(message, message->argv[2], "sector", &sector) : 0;

	return r ?: thr_changes(message->pool, message->argv[0], message->argv[1], sector,
				reply_extent, message);
}

/* The caller does the work itself, and so can stop between any two steps. */
static int work_until_done(struct message *message, unsigned int jobs)
{
	struct thr_pool *pool = message->pool;
	int r;

	thr_work_retry(pool);
	if (jobs & THR_JOB_CLEAN)
		thr_row_drain_begin(pool);
	do {
		r = refuse_if_suspended(message, -EINTR, "wait for background work");
		if (!r && thr_pool_interrupted(pool))
			r = -EINTR;
		if (!r) {
			unsigned int noio = memalloc_noio_save();

			r = thr_work_step(pool, jobs);
			memalloc_noio_restore(noio);
		}
	} while (r > 0);
	if (jobs & THR_JOB_CLEAN)
		thr_row_drain_end(pool);

	if (r == -EIO)
		thr_log(message->volume->name, "background work has met an error");
	return r;
}

static int do_drain(struct message *message)
{
	if (thr_master_is_complete(message->pool) && !READ_ONCE(message->pool->row.promised))
		return 0;
	return work_until_done(message, THR_JOB_CLEAN);
}

static int do_settle(struct message *message)
{
	return work_until_done(message, THR_JOB_ALL);
}

static int do_scrub(struct message *message)
{
	return thr_scrub_begin(message->pool);
}

static struct thr_disk *find_disk(struct message *message, const char *text)
{
	struct thr_target *target = message->volume->target;
	unsigned int i;
	dev_t dev;

	if (thr_parse_device(text, &dev))
		return NULL;
	for (i = 0; i < target->nr_devices; i++)
		if (target->devices[i]->bdev->bd_dev == dev)
			return target->config.disks[i];
	return NULL;
}

static int do_evacuate(struct message *message)
{
	struct thr_disk *disk = find_disk(message, message->argv[0]);

	if (!disk)
		return thr_refuse(message->pool, -ENODEV, "%.64s is not a device of the pool",
				  message->argv[0]);
	return refuse_if_suspended(message, -EBUSY, "evacuate") ?:
	       thr_evacuate_begin(message->pool, disk) ?:
	       work_until_done(message, THR_JOB_RECLAIM | THR_JOB_EVACUATE) ?:
	       thr_evacuate_result(message->pool, disk);
}

static int do_abandon(struct message *message)
{
	struct thr_volume *volume = message->volume;
	int r = thr_pool_abandon(message->pool);

	if (r < 0)
		return r;
	WRITE_ONCE(volume->abandoned, r);
	if (r)
		thr_log(volume->name,
			"snapshots abandoned, but the pool cannot be written: reload once it is back, or wipe it");
	return 0;
}

static int do_keep_master(struct message *message)
{
	int r = refuse_if_suspended(message, -EBUSY, "keep the master") ?:
		thr_gate_close(message->volume);

	if (r)
		return r;
	r = thr_keep_master(message->pool);
	thr_gate_open(message->volume);
	return r;
}

static int do_watch(struct message *message)
{
	u64 sectors[THR_GIVEN_WITNESSES];
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < message->argc; i++)
		r = parse_number(message, message->argv[i], "sector", &sectors[i]);
	r = r ?: thr_gate_close(message->volume);
	if (r)
		return r;
	r = thr_witnesses_watch(message->pool, sectors, message->argc);
	thr_gate_open(message->volume);
	return r;
}

static int do_watched(struct message *message)
{
	const struct thr_witnesses *all = &message->pool->witnesses;
	unsigned int i;

	mutex_lock(&message->pool->lock);
	for (i = 0; i < all->count; i++)
		if (all->list[i].origin == THR_ORIGIN_GIVEN)
			reply(message, "%s%llu", message->sz ? " " : "",
			      all->list[i].block << THR_BLOCK_SHIFT);
	mutex_unlock(&message->pool->lock);
	return 0;
}

enum command_kind {
	QUERY,		/* changes nothing, and replies */
	CHANGE,		/* has no reply */
	CREATE,		/* takes a snapshot, and replies with its id */
};

static const struct command {
	const char *name;
	const char *arguments;
	unsigned int least, most;
	enum command_kind kind;
	int (*run)(struct message *message);
} commands[] = {
	{ "snapshot", " [rank <1-8>|lazy] [name <name>] [freeze]", 0, 5, CREATE, do_snapshot },
	{ "delete", " <snapshot>", 1, 1, CHANGE, do_delete },
	{ "rank", " <snapshot> <1-8>", 2, 2, CHANGE, do_rank },
	{ "hold", " <snapshot>", 1, 1, CHANGE, do_hold },
	{ "release", " <snapshot>", 1, 1, CHANGE, do_release },
	{ "list", " [<from id>]", 0, 1, QUERY, do_list },
	{ "usage", " <snapshot>...", 1, UINT_MAX, QUERY, do_usage },
	{ "changes", " <snapshot> <snapshot> [<from sector>]", 2, 3, QUERY, do_changes },
	{ "restore", " <snapshot> [unchecked]", 1, 2, CREATE, do_restore },
	{ "reset", " <snapshot>", 1, 1, CHANGE, do_reset },
	{ "drain", "", 0, 0, CHANGE, do_drain },
	{ "settle", "", 0, 0, CHANGE, do_settle },
	{ "scrub", "", 0, 0, CHANGE, do_scrub },
	{ "evacuate", " <dev>", 1, 1, CHANGE, do_evacuate },
	{ "abandon", "", 0, 0, CHANGE, do_abandon },
	{ "keep_master", "", 0, 0, CHANGE, do_keep_master },
	{ "watch", " [<sector>...], 38 at most", 0, THR_GIVEN_WITNESSES, CHANGE, do_watch },
	{ "watched", "", 0, 0, QUERY, do_watched },
	{ "set", " <key> <value>", 2, 2, CHANGE, do_set },
};

static int dispatch(struct message *message, const char *name)
{
	const struct command *command = commands;
	int r;

	while (strcasecmp(name, command->name))
		if (++command == commands + ARRAY_SIZE(commands))
			return thr_refuse(message->pool, -EINVAL, "unknown message: %.64s", name);
	if (message->argc < command->least || message->argc > command->most)
		return thr_refuse(message->pool, -EINVAL, "usage: %s%s", command->name,
				  command->arguments);

	/* A reply that does not fit has the message sent again, so nothing may be done yet. */
	if (command->kind == CREATE && message->maxlen < NUMBER_SIZE) {
		reply(message, "%*s", NUMBER_SIZE, "");
		return 1;
	}

	r = command->run(message);
	if (command->kind != QUERY)
		thr_worker_wake(message->volume);
	thr_status_notify(message->volume);
	/* 1 tells device-mapper that there is a reply. */
	return r ?: command->kind != CHANGE;
}

int thr_message(struct dm_target *ti, unsigned int argc, char **argv, char *result,
		unsigned int maxlen)
{
	struct thr_target *target = ti->private;
	struct thr_volume *volume = target->volume;
	struct message message = {
		.volume = volume, .argv = argv + 1, .argc = argc - 1,
		.result = result, .maxlen = maxlen,
	};
	int r = -ENXIO;

	if (maxlen)
		*result = '\0';
	down_read(&volume->pool_sem);
	message.pool = volume->pool;
	if (message.pool)
		r = thr_power_end_message(volume, dispatch(&message, argv[0]));
	else
		thr_log(volume->name, "the pool is not open");
	up_read(&volume->pool_sem);
	return r;
}

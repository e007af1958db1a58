// SPDX-License-Identifier: GPL-2.0-only
/*
 * The volume's messages. They run under the SRCU that a suspend waits for, so
 * those that take long give up when one begins.
 */

#include <linux/sched/mm.h>

#include "master.h"
#include "message.h"
#include "view.h"

#define PAGE_LINES	1000
#define NUMBER_SIZE	32

bool thr_reply(struct thr_message *message, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	message->sz += vscnprintf(message->result + message->sz, message->maxlen - message->sz,
				  format, args);
	va_end(args);
	return ++message->lines < PAGE_LINES && message->sz + 1 < message->maxlen;
}

static int parse_number(struct thr_message *message, const char *text, const char *what,
			u64 *number)
{
	if (kstrtou64(text, 10, number))
		return thr_refuse(message->pool, -EINVAL, "invalid %s: %.64s", what, text);
	return 0;
}

int thr_parse_rank(struct thr_message *message, const char *text, unsigned int *rank)
{
	if (kstrtouint(text, 10, rank) || !*rank || *rank > THR_MAX_RANK)
		return thr_refuse(message->pool, -EINVAL, "invalid rank: it must be from 1 to %u",
				  THR_MAX_RANK);
	return 0;
}

int thr_refuse_if_suspended(struct thr_message *message, int error, const char *what)
{
	if (READ_ONCE(message->volume->phase) == THR_RUNNING)
		return 0;
	return thr_refuse(message->pool, error, "cannot %s: the volume is suspended", what);
}

static int do_delete(struct thr_message *message)
{
	return thr_snapshot_delete(message->pool, message->argv[0]);
}

static int do_rank(struct thr_message *message)
{
	unsigned int rank;

	return thr_parse_rank(message, message->argv[1], &rank) ?:
	       thr_snapshot_rank(message->pool, message->argv[0], rank);
}

static int do_hold(struct thr_message *message)
{
	if (message->argc > 1 && strcasecmp(message->argv[1], "yield"))
		return thr_refuse(message->pool, -EINVAL, "usage: hold <snapshot> [yield]");
	return thr_snapshot_hold(message->pool, message->argv[0],
				 message->argc > 1 ? THR_HOLD_YIELDING : THR_HOLD_FIRM);
}

static int do_release(struct thr_message *message)
{
	return thr_snapshot_hold(message->pool, message->argv[0], THR_HOLD_NONE);
}

static int do_reset(struct thr_message *message)
{
	return thr_snapshot_reset(message->pool, message->argv[0]);
}

static int do_set(struct thr_message *message)
{
	int r = thr_setting_set(message->pool, message->argv[0], message->argv[1]);

	thr_worker_release(message->volume);
	return r;
}

static bool list_one(struct thr_message *message, const struct thr_snapshot *snapshot)
{
	char flags[48];

	snprintf(flags, sizeof(flags), "%s%s%s%s%s%s",
		 snapshot->flags & THR_SNAPSHOT_HELD ? ",held" : "",
		 snapshot->flags & THR_SNAPSHOT_YIELDS ? ",yields" : "",
		 thr_snapshot_is_open(message->pool, snapshot->id) ? ",open" : "",
		 snapshot->overlay ? ",overlay" : "",
		 snapshot->placement ? ",checkpoint" : "",
		 thr_snapshot_is_damaged(message->pool, snapshot) ? ",damaged" : "");
	return thr_reply(message, "id=%llu name=%s rank=%u time=%lld sectors=%llu flags=%s\n",
			 snapshot->id, *snapshot->name ? snapshot->name : "-", snapshot->rank,
			 snapshot->time, snapshot->sectors, *flags ? flags + 1 : "-");
}

static int do_list(struct thr_message *message)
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

static int do_usage(struct thr_message *message)
{
	u64 sectors;
	int r = thr_usage(message->pool, message->argv, message->argc, &sectors);

	if (!r)
		thr_reply(message, "sectors=%llu", sectors);
	return r;
}

static bool reply_extent(void *message, u64 sector, u64 sectors)
{
	return thr_reply(message, "start=%llu sectors=%llu\n", sector, sectors);
}

static int do_changes(struct thr_message *message)
{
	u64 sector = 0;
	int r = message->argc > 2 ? parse_number(message, message->argv[2], "sector", &sector) : 0;

	return r ?: thr_changes(message->pool, message->argv[0], message->argv[1], sector,
				reply_extent, message);
}

static int do_lost(struct thr_message *message)
{
	u64 sector = 0;
	int r = message->argc ? parse_number(message, message->argv[0], "sector", &sector) : 0;

	return r ?: thr_holes_list(message->pool, sector, reply_extent, message);
}

static int do_make_room(struct thr_message *message)
{
	u64 sectors;

	return parse_number(message, message->argv[0], "count of sectors", &sectors) ?:
	       thr_refuse_if_suspended(message, -EBUSY, "make room") ?:
	       thr_work_free(message->pool, sectors);
}

/* The caller does the work itself, and so can stop between any two steps. */
static int work_until_done(struct thr_message *message, unsigned int jobs)
{
	struct thr_pool *pool = message->pool;
	int r;

	thr_work_retry(pool);
	if (jobs & THR_JOB_CLEAN)
		thr_row_drain_begin(pool);
	do {
		r = thr_refuse_if_suspended(message, -EINTR, "wait for background work");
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

static int do_drain(struct thr_message *message)
{
	if (thr_master_is_complete(message->pool) && !READ_ONCE(message->pool->row.promised))
		return 0;
	return work_until_done(message, THR_JOB_CLEAN);
}

static int do_settle(struct thr_message *message)
{
	return work_until_done(message, THR_JOB_ALL);
}

static int do_scrub(struct thr_message *message)
{
	return thr_scrub_begin(message->pool);
}

static struct thr_disk *find_disk(struct thr_message *message, const char *text)
{
	struct thr_target *target = message->volume->target;
	unsigned int i;
	dev_t dev;

	if (thr_parse_device(text, &dev))
		return NULL;
	for (i = 0; i < target->nr_devices; i++)
		if (target->devices[i]->bdev->bd_dev == dev)
			return message->pool->config.disks[i];
	return NULL;
}

static int do_evacuate(struct thr_message *message)
{
	struct thr_disk *disk = find_disk(message, message->argv[0]);

	if (!disk)
		return thr_refuse(message->pool, -ENODEV, "%.64s is not a device of the pool",
				  message->argv[0]);
	return thr_refuse_if_suspended(message, -EBUSY, "evacuate") ?:
	       thr_evacuate_begin(message->pool, disk) ?:
	       work_until_done(message, THR_JOB_RECLAIM | THR_JOB_EVACUATE) ?:
	       thr_evacuate_result(message->pool, disk);
}

static int do_abandon(struct thr_message *message)
{
	struct thr_volume *volume = message->volume;
	int r;

	/* No fresh pool may be open on the disks meanwhile. */
	up_read(&volume->pool_sem);
	mutex_lock(&volume->outage.lock);
	down_read(&volume->pool_sem);
	message->pool = volume->pool;
	r = message->pool ? thr_pool_abandon(message->pool) : -ENXIO;
	if (r >= 0)
		WRITE_ONCE(volume->abandoned, r);
	mutex_unlock(&volume->outage.lock);
	if (r < 0)
		return r;
	thr_worker_release(volume);
	if (r)
		thr_log(volume->name,
			"snapshots abandoned, but the pool cannot be written: reload once it is back, or wipe it");
	return 0;
}

static int do_keep_master(struct thr_message *message)
{
	int r = thr_refuse_if_suspended(message, -EBUSY, "keep the master") ?:
		thr_message_close_gate(message);

	if (r)
		return r;
	r = thr_keep_master(message->pool);
	thr_gate_open(message->volume);
	return r;
}

static int do_watch(struct thr_message *message)
{
	u64 sectors[THR_GIVEN_WITNESSES];
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < message->argc; i++)
		r = parse_number(message, message->argv[i], "sector", &sectors[i]);
	r = r ?: thr_message_close_gate(message);
	if (r)
		return r;
	r = thr_witnesses_watch(message->pool, sectors, message->argc);
	thr_gate_open(message->volume);
	return r;
}

static int do_watched(struct thr_message *message)
{
	const struct thr_witnesses *all = &message->pool->witnesses;
	unsigned int i;

	mutex_lock(&message->pool->lock);
	for (i = 0; i < all->count; i++)
		if (all->list[i].origin == THR_ORIGIN_GIVEN)
			thr_reply(message, "%s%llu", message->sz ? " " : "",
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
	int (*run)(struct thr_message *message);
} commands[] = {
	{ "snapshot", " [rank <1-8>|lazy] [name <name>] [freeze]", 0, 5, CREATE,
	  thr_message_snapshot },
	{ "delete", " <snapshot>", 1, 1, CHANGE, do_delete },
	{ "rank", " <snapshot> <1-8>", 2, 2, CHANGE, do_rank },
	{ "hold", " <snapshot> [yield]", 1, 2, CHANGE, do_hold },
	{ "release", " <snapshot>", 1, 1, CHANGE, do_release },
	{ "list", " [<from id>]", 0, 1, QUERY, do_list },
	{ "usage", " <snapshot>...", 1, UINT_MAX, QUERY, do_usage },
	{ "changes", " <snapshot> <snapshot> [<from sector>]", 2, 3, QUERY, do_changes },
	{ "lost", " [<from sector>]", 0, 1, QUERY, do_lost },
	{ "restore", " <snapshot> [unchecked]", 1, 2, CREATE, thr_message_restore },
	{ "reset", " <snapshot>", 1, 1, CHANGE, do_reset },
	{ "drain", "", 0, 0, CHANGE, do_drain },
	{ "settle", "", 0, 0, CHANGE, do_settle },
	{ "make_room", " <sectors>", 1, 1, CHANGE, do_make_room },
	{ "scrub", "", 0, 0, CHANGE, do_scrub },
	{ "evacuate", " <dev>", 1, 1, CHANGE, do_evacuate },
	{ "abandon", "", 0, 0, CHANGE, do_abandon },
	{ "keep_master", "", 0, 0, CHANGE, do_keep_master },
	{ "watch", " [<sector>...], 38 at most", 0, THR_GIVEN_WITNESSES, CHANGE, do_watch },
	{ "watched", "", 0, 0, QUERY, do_watched },
	{ "set", " <key> <value>", 2, 2, CHANGE, do_set },
};

static int dispatch(struct thr_message *message, const char *name)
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
		thr_reply(message, "%*s", NUMBER_SIZE, "");
		return 1;
	}

	r = command->run(message);
	if (command->kind != QUERY)
		thr_worker_wake(message->volume);
	/* One that let go of pool_sem may have found no pool on its return. */
	if (message->volume->pool)
		thr_status_notify(message->volume);
	/* 1 tells device-mapper that there is a reply. */
	return r ?: command->kind != CHANGE;
}

int thr_message(struct dm_target *ti, unsigned int argc, char **argv, char *result,
		unsigned int maxlen)
{
	struct thr_target *target = ti->private;
	struct thr_volume *volume = target->volume;
	struct thr_message message = {
		.volume = volume, .argv = argv + 1, .argc = argc - 1,
		.result = result, .maxlen = maxlen,
	};
	struct thr_lookout lookout;
	int r = -ENXIO;

	if (maxlen)
		*result = '\0';
	thr_lookout_begin(&lookout, volume);
	down_read(&volume->pool_sem);
	message.pool = volume->pool;
	if (message.pool)
		r = thr_power_end_message(volume, dispatch(&message, argv[0]));
	else
		thr_log(volume->name, "the pool is not open");
	up_read(&volume->pool_sem);
	return thr_lookout_end(&lookout, r);
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The messages that take an instant of the volume: snapshot and restore. They
 * alone do I/O to the volume itself.
 */

#include "message.h"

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
	int r = thr_message_close_gate(message);
	u64 id;

	if (r)
		return r;
	r = thr_snapshot_take(message->pool, args->rank, args->name, &id);
	thr_gate_open(message->volume);
	if (!r)
		thr_reply(message, "%llu", id);
	return r;
}

static int freeze_fs(struct thr_message *message)
{
	int r = thr_errand_run(message, THR_CHORE_FREEZE);

	if (r && r != -EINTR)
		thr_log(message->volume->name, "cannot freeze the file system: error %d", r);
	return r;
}

int thr_message_snapshot(struct thr_message *message)
{
	struct snapshot_args args;
	int r = parse_snapshot(message, &args);

	if (r || !args.freeze)
		return r ?: take(message, &args);

	r = thr_errand_begin(message, "freeze") ?: freeze_fs(message) ?: take(message, &args);
	thr_errand_end(message);
	return r;
}

static int claim(struct thr_message *message)
{
	int r = thr_errand_run(message, THR_CHORE_CLAIM);

	if (r && r != -EINTR && message->pool)
		return thr_refuse(message->pool, r,
				  "cannot restore: the volume is mounted or in use");
	return r;
}

static int restore_claimed(struct thr_message *message)
{
	struct thr_rollback rollback;
	u64 undo;
	int r;

	r = message->argc > 1 ? 0 : thr_snapshot_verify(message->pool, message->argv[0]);
	/* What was written to the device before belongs to the undo snapshot. */
	r = r ?: thr_errand_run(message, THR_CHORE_SYNC) ?:
	    thr_snapshot_measure(message->pool, message->argv[0], &rollback) ?:
	    thr_message_close_gate(message);
	if (r)
		return r;
	r = thr_snapshot_roll_back(message->pool, &rollback, &undo);
	thr_gate_open(message->volume);
	if (r)
		return r;

	/* Whatever comes of this, the restore is done and must not be repeated. */
	thr_errand_run(message, THR_CHORE_INVALIDATE);
	thr_reply(message, "%llu", undo);
	return 0;
}

int thr_message_restore(struct thr_message *message)
{
	int r;

	if (message->argc > 1 && strcasecmp(message->argv[1], "unchecked"))
		return thr_refuse(message->pool, -EINVAL, "usage: restore <snapshot> [unchecked]");
	r = thr_errand_begin(message, "restore") ?: claim(message) ?: restore_claimed(message);
	thr_errand_end(message);
	return r;
}

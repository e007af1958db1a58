// SPDX-License-Identifier: GPL-2.0-only
/*
 * rotate: carries out what policy.c decides. Every step runs even if one before
 * it failed, since a full pool is when expiry and the low water hook matter.
 */

#include <time.h>
#include <unistd.h>

#include "bases.h"
#include "boot.h"
#include "commands.h"
#include "hook.h"
#include "members.h"
#include "shadow.h"
#include "table.h"
#include "upkeep.h"
#include "watch.h"

#define WHY_SIZE 256

struct run {
	struct volume volume;
	struct rotation rotation;
	struct notes notes;
	struct verdict *verdicts;	/* one for each snapshot, and one for the next */
	s64 now;
	char next[SNAPSHOT_NAME_SIZE];	/* the name of one taken now */
};

static void name_next(struct run *run)
{
	unsigned int attempt = 0;

	do
		policy_name(run->next, run->now, attempt++);
	while (snapshot_by_name(&run->volume, run->next));
}

static int load_verdicts(struct run *run)
{
	struct volume *volume = &run->volume;
	bool sent = false, received = false;
	size_t i;
	int r;

	free(run->notes.notes);
	free(run->verdicts);
	run->notes.notes = NULL;
	r = volume_list(volume) ?: notes_load(volume, &run->notes);
	run->verdicts = zalloc((volume->count + 1) * sizeof(*run->verdicts));
	for (i = volume->count; !r && i--;) {
		const struct snapshot *snapshot = &volume->snapshots[i];
		bool arrived = notes_find(&run->notes, NOTE_RECEIVED, snapshot);
		struct verdict *verdict = &run->verdicts[i];

		verdict_init(verdict, &run->rotation.policy, snapshot->name);
		verdict->held = snapshot_is(snapshot, "held") &&
				!is_held_as_base(&run->notes, snapshot);
		verdict->open = snapshot_is(snapshot, "open");
		verdict->damaged = snapshot_is(snapshot, "damaged");
		verdict->sent = notes_find(&run->notes, NOTE_SENT, snapshot);
		verdict->base = (verdict->sent && !sent) || (arrived && !received);
		sent |= verdict->sent;
		received |= arrived;
	}
	return r;
}

/* Returns the verdict on a snapshot taken now if one is due, and judges the others with it. */
static const struct verdict *judge_with_next(struct run *run)
{
	const struct policy *policy = &run->rotation.policy;
	struct verdict *next = &run->verdicts[run->volume.count];

	name_next(run);
	verdict_init(next, policy, run->next);
	policy_judge(policy, run->verdicts, run->volume.count + 1);
	if (run->rotation.take && next->rank)
		return next;
	policy_judge(policy, run->verdicts, run->volume.count);
	return NULL;
}

static char *explain(char *why, const struct policy *policy, const struct verdict *verdict)
{
	static const char *const reasons[] = {
		[KEEP_FOREIGN] = "not taken by rotation",
		[KEEP_COUNTED] = "",
		[KEEP_NO_COUNTS] = "no count is set",
		[KEEP_HELD] = "held",
		[KEEP_OPEN] = "open",
		[KEEP_BASE] = "base of the next incremental stream",
		[KEEP_NEWEST] = "the newest",
		[DROP_EXPIRED] = "expired",
		[DROP_DAMAGED] = "damaged",
		[DROP_SENT] = "already sent",
	};
	char *end = stpcpy(why, reasons[verdict->fate]);
	unsigned int class = CLASSES;

	while (class--)
		if (verdict->places[class])
			end += sprintf(end, "%s%s %u of %llu", end > why ? ", " : "",
				       class_names[class], verdict->places[class],
				       policy->counts[class]);
	return why;
}

#define WHY(run, verdict) explain((char [WHY_SIZE]) {}, &(run)->rotation.policy, verdict)

static bool scrub_is_due(const struct run *run)
{
	const struct note *last = notes_find(&run->notes, NOTE_SCRUBBED, NULL);
	u64 interval = run->rotation.scrub_interval;

	/* One dated in the future must not put off the next until then. */
	return interval && !status_is(&run->volume, "scrub", "running") &&
	       (!last || last->time > run->now || (u64)run->now - last->time >= interval);
}

static bool low_water_is_due(const struct run *run)
{
	return *run->rotation.low_water_hook && status_number(&run->volume, "low_on_space");
}

static const struct column plan_columns[] = {
	{ "volume", "volume" },
	{ "action", "action" },
	{ "id", "id", CELL_NUMBER },
	{ "name", "name" },
	{ "rank", "rank", CELL_NUMBER },
	{ "time", "time", CELL_TIME },
	{ "why", "why" },
	{}
};

static json_object *plan_row(json_object *rows, const struct run *run, const char *action,
			     const char *why)
{
	json_object *row = new_row(rows);

	put_text(row, "volume", run->volume.name);
	put_text(row, "action", action);
	put_text(row, "why", why);
	return row;
}

static void plan(struct run *run, json_object *rows)
{
	const struct verdict *next = judge_with_next(run);
	json_object *row;
	size_t i;

	for (i = 0; i < run->volume.count; i++) {
		const struct snapshot *snapshot = &run->volume.snapshots[i];
		const struct verdict *verdict = &run->verdicts[i];

		row = plan_row(rows, run, is_dropped(verdict) ? "delete" : "keep",
			       WHY(run, verdict));
		put_number(row, "id", snapshot->id);
		put_text(row, "name", snapshot->name);
		put_number(row, "rank", max(snapshot->rank, verdict->rank));
		put_time(row, snapshot->time);
	}
	if (next) {
		row = plan_row(rows, run, "take", WHY(run, next));
		put_text(row, "name", run->next);
		put_number(row, "rank", next->rank);
		put_time(row, run->now);
	}
	if (low_water_is_due(run))
		plan_row(rows, run, "low_water_hook", "the pool is low on space");
	if (scrub_is_due(run))
		plan_row(rows, run, "scrub", "scrub_interval has passed");
}

static void export_number(const char *name, u64 value)
{
	char text[TEXT_SIZE];

	snprintf(text, sizeof(text), "%llu", value);
	setenv(name, text, true);
}

static int take(struct run *run)
{
	const struct rotation *rotation = &run->rotation;
	const struct verdict *next = judge_with_next(run);
	struct volume *volume = &run->volume;
	struct request request = { next ? next->rank : 0, run->next, rotation->freeze };
	int r, after;
	u64 id;

	if (!next)
		return 0;
	setenv("THRESHER_SNAPSHOT", run->next, true);
	export_number("THRESHER_RANK", next->rank);

	watch_update(volume);
	hooks_begin();
	r = hook_run("pre_hook", rotation->pre_hook, rotation->hook_timeout);
	if (r)
		print_advice("So no snapshot of %s was taken.", volume->name);
	r = r ?: volume_refresh(volume) ?: snapshot_take(volume, &request, &id);
	if (!r)
		printf("Took %s@%s: %s.\n", volume->name, run->next, WHY(run, next));
	setenv("THRESHER_RESULT", r ? "failed" : "ok", true);
	after = hook_run("post_hook", rotation->post_hook, rotation->hook_timeout);
	hooks_end();

	unsetenv("THRESHER_SNAPSHOT");
	unsetenv("THRESHER_RANK");
	unsetenv("THRESHER_RESULT");
	return r ?: after;
}

static int expire_one(struct run *run, const struct snapshot *snapshot,
		      const struct verdict *verdict)
{
	const struct volume *volume = &run->volume;
	int r = 0;

	if (is_dropped(verdict)) {
		r = mapper_message(&volume->state, NULL, "delete %llu", snapshot->id);
		if (!r)
			printf("Deleted %s@%s: %s.\n", volume->name, snapshot->label,
			       WHY(run, verdict));
	} else if (verdict->rank > snapshot->rank) {
		/* It has taken the place of one that is gone, and must be evicted as late. */
		r = mapper_message(&volume->state, NULL, "rank %llu %u", snapshot->id,
				   verdict->rank);
	}
	if (verdict->damaged && !is_dropped(verdict))
		warn("%s@%s is damaged", volume->name, snapshot->label);
	/* It was held, opened, deleted or evicted since it was listed. */
	if (r && r != -EBUSY && r != -ENOENT)
		return mapper_fail(r, "cannot rotate %s@%s", volume->name, snapshot->label);
	return 0;
}

/* By the snapshots that exist: none expires for one that was not taken after all. */
static int expire(struct run *run)
{
	int r = load_verdicts(run);
	size_t i;

	if (!r)
		policy_judge(&run->rotation.policy, run->verdicts, run->volume.count);
	for (i = 0; !r && i < run->volume.count; i++)
		r = expire_one(run, &run->volume.snapshots[i], &run->verdicts[i]);
	return r;
}

static int check_space(struct run *run)
{
	struct volume *volume = &run->volume;
	int r = volume_refresh(volume);
	u64 left = status_number(volume, "free_sectors") * SECTOR_BYTES;

	if (r || !status_number(volume, "low_on_space"))
		return r;
	warn("the pool of %s is low on space: %s is free", volume->name, SIZE_TEXT(left));
	export_number("THRESHER_FREE_BYTES", left);
	export_number("THRESHER_TOTAL_BYTES",
		      status_number(volume, "total_sectors") * SECTOR_BYTES);
	hooks_begin();
	r = hook_run("low_water_hook", run->rotation.low_water_hook, run->rotation.hook_timeout);
	hooks_end();
	unsetenv("THRESHER_FREE_BYTES");
	unsetenv("THRESHER_TOTAL_BYTES");
	return r;
}

static int scrub_if_due(struct run *run)
{
	int r;

	if (!scrub_is_due(run))
		return 0;
	r = scrub_start(&run->volume);
	if (!r)
		printf("Started a scrub of %s.\n", run->volume.name);
	return r;
}

static int carry_out(struct run *run)
{
	static int (*const steps[])(struct run *run) = { take, expire, check_space, scrub_if_due };
	struct volume *volume = &run->volume;
	int lock, status = lock_take(LOCK_ROTATION, volume->name, false, &lock);
	unsigned int i;

	if (status == STATUS_BUSY)
		return fail(status, "another rotation of %s is running", volume->name);
	if (status)
		return status;
	setenv("THRESHER_VOLUME", volume->name, true);
	run->now = time(NULL);
	shadows_tidy(volume);
	if (load_verdicts(run)) {
		close(lock);
		return STATUS_FAILED;
	}
	for (i = 0; i < ARRAY_SIZE(steps); i++) {
		int r = steps[i](run);

		status = status ?: r;
	}
	close(lock);
	return status;
}

/* The timer is the one thing that runs now and then, so it does this too. */
static void refresh_record(const struct volume *volume)
{
	int lock;

	if (!lock_take(LOCK_TABLE, volume->name, false, &lock)) {
		record_refresh(volume);
		close(lock);
	}
}

static int rotate_volume(const struct args *args, struct run *run, json_object *rows)
{
	const char *name = run->volume.name, *path = arg(args, "config");
	int r;

	if (!arg(args, "dry-run")) {
		refresh_record(&run->volume);
		/* As after an upgrade, an eviction, or a command that was killed. */
		bases_update(&run->volume);
	}
	if (!path && !file_exists(FILE_ROTATION, name))
		return !args->count ? 0 :
		       advise(fail(STATUS_MISSING, "%s has no rotation", name),
			      "Write counts such as 'daily = 7' to %s.",
			      FILE_PATH(FILE_ROTATION, name));
	r = rotation_load(path ?: FILE_PATH(FILE_ROTATION, name), &run->rotation);
	if (r)
		return r;
	if (args->count &&
	    is_zero(run->rotation.policy.counts, sizeof(run->rotation.policy.counts)))
		warn("%s sets no count, so no snapshot is due or expires",
		     path ?: FILE_PATH(FILE_ROTATION, name));
	if (!arg(args, "dry-run"))
		return carry_out(run);

	run->now = time(NULL);
	r = load_verdicts(run);
	if (!r)
		plan(run, rows);
	return r;
}

static int rotate_one(const struct args *args, const char *name, void *rows)
{
	struct run *run = zalloc(sizeof(*run));
	int r = volume_open(name, &run->volume) ?: rotate_volume(args, run, rows);

	volume_close(&run->volume);
	free(run->verdicts);
	free(run->notes.notes);
	free(run);
	return r;
}

static void print_rotation(const struct rotation *rotation)
{
	const struct policy *policy = &rotation->policy;
	const char *const answers[] = { "no", "yes" };
	unsigned int class;

	for (class = 0; class < CLASSES; class++)
		printf("%s = %llu\n", class_names[class], policy->counts[class]);
	printf("frequent_period = %s\n", DURATION_TEXT(policy->frequent_period));
	printf("take = %s\nfreeze = %s\n", answers[rotation->take], answers[rotation->freeze]);
	printf("drop_damaged = %s\ndrop_sent = %s\n", answers[policy->drop_damaged],
	       answers[policy->drop_sent]);
	printf("scrub_interval = %s\n", DURATION_TEXT(rotation->scrub_interval));
	printf("hook_timeout = %s\n", DURATION_TEXT(rotation->hook_timeout));
	printf("pre_hook = %s\npost_hook = %s\nlow_water_hook = %s\n", rotation->pre_hook,
	       rotation->post_hook, rotation->low_water_hook);
}

static int show_config(const struct args *args)
{
	const char *path = arg(args, "config");
	char name[VOLUME_NAME_SIZE];
	struct rotation rotation;
	int r;

	if (!path && args->count != 1)
		return fail(STATUS_USAGE, "--show-config needs one volume, or --config");
	r = (path ? 0 : volume_name(args->operands[0], name)) ?:
	    rotation_load(path ?: FILE_PATH(FILE_ROTATION, name), &rotation);
	if (!r)
		print_rotation(&rotation);
	return r;
}

static int rotate(const struct args *args)
{
	json_object *rows;
	int r;

	if (arg(args, "show-config"))
		return show_config(args);
	if (arg(args, "config") && !args->count)
		return fail(STATUS_USAGE, "--config needs the volumes to be named");
	if (arg(args, "json") && !arg(args, "dry-run"))
		return fail(STATUS_USAGE, "--json goes with --dry-run");
	rows = need(json_object_new_array());
	r = visit_volumes(args, false, rotate_one, rows);
	if (!args->count && !arg(args, "dry-run"))
		boot_catch_up();
	return print_table(args, "plan", plan_columns, rows) ?: r;
}

const struct command rotate_command = {
	"rotate", "[NAME...]", "take the snapshots that are due, and delete the expired",
	"By /etc/thresher/NAME.conf; see thresher.conf(5). A timer runs it every five\n"
	"minutes. It deletes only snapshots that it named itself.",
	0, MANY,
	FLAGS({ "dry-run", 'n', NULL, "change nothing; say why each is kept or deleted" },
	      { "config", 'c', "FILE", "use this file in place of the volume's own" },
	      { "show-config", 0, NULL, "only check the file, and print it as it is understood" },
	      FLAG_JSON),
	rotate,
};

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Taking, deleting, marking and restoring snapshots.
 */

#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "bases.h"
#include "commands.h"
#include "instant.h"
#include "lost.h"
#include "partition.h"
#include "progress.h"
#include "shadow.h"
#include "table.h"
#include "wait.h"
#include "watch.h"

#define DAMAGED_ADVICE \
	"Mount it to copy what can be read; --force restores it, and the volume loses the bad chunks."

static int parse_request(const struct args *args, struct request *request)
{
	const char *rank = arg(args, "rank");

	*request = (struct request){
		.rank = !arg(args, "lazy"),
		.name = arg(args, "name"),
		.freeze = !arg(args, "no-freeze"),
	};
	if (rank && arg(args, "lazy"))
		return fail(STATUS_USAGE, "a lazy snapshot has no rank: give --rank or --lazy");
	return (rank ? parse_rank(rank, &request->rank) : 0) ?:
	       (request->name ? check_snapshot_name(NULL, request->name) : 0);
}

static int report_taken(const struct args *args, const struct request *request,
			const struct volume *volumes, const u64 *ids, size_t count)
{
	json_object *rows = need(json_object_new_array());
	int status = 0;
	size_t i;

	for (i = 0; i < count; i++) {
		int r = arg(args, "hold") ?
			mapper_message(&volumes[i].state, NULL, "hold %llu", ids[i]) : 0;
		json_object *row = new_row(rows);

		if (r)
			status = mapper_fail(r, "cannot hold %s@%llu", volumes[i].name, ids[i]);
		put_text(row, "volume", volumes[i].name);
		put_number(row, "id", ids[i]);
		put_text(row, "name", request->name);
		put_number(row, "rank", request->rank);
		if (arg(args, "json"))
			continue;
		if (request->name)
			printf("%s@%s\n", volumes[i].name, request->name);
		else
			printf("%s@%llu\n", volumes[i].name, ids[i]);
	}
	if (arg(args, "json"))
		print_table(args, "snapshots", &(struct column){}, json_object_get(rows));
	json_object_put(rows);
	return status;
}

static int take_named(const struct args *args, const struct request *request,
		      const struct names *names)
{
	struct volume *volumes = zalloc(names->count * sizeof(*volumes));
	u64 *ids = zalloc(names->count * sizeof(*ids));
	size_t i;
	int r = 0;

	for (i = 0; !r && i < names->count; i++)
		r = volume_open(names->names[i], &volumes[i]);
	for (i = 0; !r && i < names->count; i++)
		watch_update(&volumes[i]);
	/* One volume is frozen and thawed within the kernel. */
	r = r ?: (names->count == 1 ? snapshot_take(volumes, request, ids) :
				      instant_take(volumes, names->count, request, ids)) ?:
	    report_taken(args, request, volumes, ids, names->count);
	free(volumes);
	free(ids);
	return r;
}

static int collect_name(const struct args *args, const char *name, void *names)
{
	names_add(names, name);
	return 0;
}

static int take_snapshots(const struct args *args)
{
	struct names names = {};
	struct request request;
	const char *at = strchr(args->operands[0], '@');
	int r;

	if (at)
		return advise(fail(STATUS_USAGE, "'%s' is not a volume", args->operands[0]),
			      "Write 'thresher snapshot %.*s --name %s'.",
			      (int)(at - args->operands[0]), args->operands[0], at + 1);
	r = parse_request(args, &request) ?: visit_volumes(args, false, collect_name, &names) ?:
	    take_named(args, &request, &names);
	free(names.names);
	return r;
}

const struct command snapshot_command = {
	"snapshot", "NAME...", "take a snapshot; of several volumes, at one instant",
	"A mounted file system is frozen for that instant. It prints NAME@SNAP.",
	1, MANY,
	FLAGS({ "name", 'n', "SNAP", "a name for it, besides its id" },
	      { "rank", 'r', "RANK", "1 (default) to 8, higher for one that is kept longer" },
	      { "lazy", 0, NULL, "no rank yet: for frequent ones, of which few are kept" },
	      { "hold", 0, NULL, "hold it at once" },
	      { "no-freeze", 0, NULL, "do not freeze: it looks like the disk after a power cut" },
	      FLAG_JSON),
	take_snapshots,
};

static int tidy_all(struct selection *selection)
{
	size_t i;
	int r = 0;

	for (i = 0; !r && i < selection->nr_volumes; i++)
		r = shadows_tidy(&selection->volumes[i]);
	return r;
}

static bool is_repeated(const struct selection *selection, const struct target *target)
{
	const struct target *other = selection->targets;

	while (other->snapshot != target->snapshot)
		other++;
	return other != target;
}

/* A base's hold gives way to a deletion, which then fails only if it is open. */
static bool hold_is_in_the_way(const struct snapshot *snapshot)
{
	return snapshot_is(snapshot, "held") &&
	       !(snapshot_is(snapshot, "yields") && snapshot_is(snapshot, "open"));
}

/* Sends "VERB ID EXTRA" for each, and goes on after a refusal. */
static int tell_each(struct selection *selection, const char *verb, const char *extra,
		     const char *done)
{
	int status = 0;
	size_t i;

	for (i = 0; i < selection->count; i++) {
		const struct target *target = &selection->targets[i];
		const char *name = target->volume->name, *label = target->snapshot->label;
		int r;

		if (is_repeated(selection, target))
			continue;
		r = bases_tell(target->volume, target->snapshot->id, verb, extra);
		if (!r) {
			printf("%s %s@%s.\n", done, name, label);
			continue;
		}
		status = mapper_fail(r, "cannot %s %s@%s", verb, name, label);
		if (r == -EBUSY && hold_is_in_the_way(target->snapshot) && !strcmp(verb, "delete"))
			print_advice("Release it with 'thresher release %s@%s'.", name, label);
		else if (r == -EBUSY)
			print_advice("Use 'thresher umount %s@%s' or 'thresher close' first.",
				     name, label);
	}
	for (i = 0; i < selection->nr_volumes; i++)
		bases_update(&selection->volumes[i]);
	return status;
}

/* Naming a snapshot is confirmation enough for a script. */
static int confirm_each(const struct args *args, struct selection *selection, const char *verb)
{
	const struct target *first = selection->targets;

	if (!isatty(STDIN_FILENO))
		return 0;
	if (selection->count > 1)
		return confirm(args, "%s these %zu snapshots?", verb, selection->count);
	return confirm(args, "%s %s@%s, taken %s?", verb, first->volume->name,
		       first->snapshot->label, TIME_TEXT(first->snapshot->time));
}

static int delete_selected(const struct args *args, struct selection *selection)
{
	return confirm_each(args, selection, "Delete") ?: tidy_all(selection) ?:
	       tell_each(selection, "delete", "", "Deleted");
}

static int delete(const struct args *args)
{
	return with_selection(args, args->count, delete_selected);
}

const struct command delete_command = {
	"delete", "NAME@SNAP...", "delete snapshots", "Their space comes back in the background.",
	1, MANY, FLAGS(FLAG_YES), delete,
};

static int reset_selected(const struct args *args, struct selection *selection)
{
	return confirm_each(args, selection, "Drop what was written to") ?: tidy_all(selection) ?:
	       tell_each(selection, "reset", "", "Reset");
}

static int reset(const struct args *args)
{
	return with_selection(args, args->count, reset_selected);
}

const struct command reset_command = {
	"reset", "NAME@SNAP...", "drop what was written to a writable snapshot", NULL,
	1, MANY, FLAGS(FLAG_YES), reset,
};

static int hold_selected(const struct args *args, struct selection *selection)
{
	return tell_each(selection, "hold", "", "Held");
}

static int hold(const struct args *args)
{
	return with_selection(args, args->count, hold_selected);
}

const struct command hold_command = {
	"hold", "NAME@SNAP...", "protect snapshots from deletion, rotation and eviction", NULL,
	1, MANY, NULL, hold,
};

static int release_selected(const struct args *args, struct selection *selection)
{
	return tell_each(selection, "release", "", "Released");
}

static int release(const struct args *args)
{
	return with_selection(args, args->count, release_selected);
}

const struct command release_command = {
	"release", "NAME@SNAP...", "undo a hold", NULL, 1, MANY, NULL, release,
};

static const char *rank_text(const struct args *args)
{
	return arg(args, "rank") ?: args->operands[args->count - 1];
}

static int rank_selected(const struct args *args, struct selection *selection)
{
	return tell_each(selection, "rank", rank_text(args), "Ranked");
}

static int rank_snapshots(const struct args *args)
{
	size_t count = args->count - !arg(args, "rank");
	unsigned int number;

	if (!count || strchr(rank_text(args), '@'))
		return fail(STATUS_USAGE, "give snapshots and then a rank, such as: home@monday 5");
	return parse_rank(rank_text(args), &number) ?: with_selection(args, count, rank_selected);
}

const struct command rank_command = {
	"rank", "NAME@SNAP... RANK", "give snapshots a rank from 1 to 8",
	"A full pool evicts the lowest rank first.",
	1, MANY, FLAGS({ "rank", 'r', "RANK", "in place of the last operand" }), rank_snapshots,
};

static int mark_selected(const struct args *args, struct selection *selection)
{
	size_t i;
	int r = 0;

	for (i = 0; !r && i < selection->count; i++)
		r = bases_mark_sent(selection->targets[i].volume, selection->targets[i].snapshot);
	return r;
}

static int mark_sent(const struct args *args)
{
	return with_selection(args, args->count, mark_selected);
}

const struct command mark_sent_command = {
	"mark-sent", "NAME@SNAP...", "note that snapshots have arrived at their backup",
	"The newest such snapshot is the base of the next stream: rotation keeps it, and a\n"
	"full pool evicts it last. With drop_sent, rotation deletes the others.\n"
	"'send --output' marks by itself; a pipe cannot tell whether its other end succeeded.",
	1, MANY, NULL, mark_sent,
};

/* The kernel reads a sealed snapshot first, since a bad chunk would be lost to the volume. */
static int roll_back(const struct args *args, struct volume *volume, const struct snapshot *source,
		     char **undo)
{
	bool check = !arg(args, "no-check") && !arg(args, "force");
	int r;

	if (check && status_is(volume, "seal", "on") && progress_wanted())
		fprintf(stderr, "Checking all %s of %s@%s first; --no-check does without.\n",
			SIZE_TEXT(source->sectors * SECTOR_BYTES), volume->name, source->label);
	r = mapper_message(&volume->state, undo, "restore %llu%s", source->id,
			   check || !has_witnesses(volume) ? "" : " unchecked");
	if (r == -EILSEQ && check)
		return advise(fail(STATUS_DAMAGED, "cannot restore %s@%s: %s", volume->name,
				   source->label, mapper_cause(r)),
			      DAMAGED_ADVICE);
	return r ? mapper_fail(r, "cannot restore %s@%s", volume->name, source->label) : 0;
}

static atomic_int interrupted;

static void interrupt(int number)
{
	interrupted = number;
}

/* A signal ends the check, and the command only once the partitions are back. */
static int roll_back_whole(const struct args *args, struct volume *volume,
			   const struct snapshot *source, char **undo)
{
	int r = partitions_unmap(volume) ?: volume_check_closed(volume);

	catch_signals(interrupt);
	r = r ?: roll_back(args, volume, source, undo);
	partitions_map(volume);
	if (r && interrupted)
		raise(interrupted);
	return r;
}

static int restore_selected(const struct args *args, struct selection *selection)
{
	const struct snapshot *source = selection->targets->snapshot;
	struct volume *volume = selection->volumes;
	char *undo = NULL;
	int r;

	if (snapshot_is(source, "damaged") && !arg(args, "force"))
		return advise(fail(STATUS_DAMAGED, "%s@%s is damaged", volume->name, source->label),
			      DAMAGED_ADVICE);
	r = partitions_check_unused(volume) ?:
	    confirm(args, "Roll %s back to %s, taken %s?", volume->name, source->label,
		    TIME_TEXT(source->time)) ?:
	    roll_back_whole(args, volume, source, &undo);
	if (r)
		return r;

	undo[strcspn(undo, "\n")] = '\0';
	printf("Restored %s to %s. To undo it: thresher restore %s@%s\n", volume->name,
	       source->label, volume->name, undo);
	free(undo);
	if (snapshot_is(source, "overlay"))
		warn("what was written to the writable %s@%s is not part of it", volume->name,
		     source->label);
	watch_update(volume);
	device_announce(volume->state.dev);
	r = arg(args, "wait") ? wait_drain(volume) : volume_refresh(volume);
	if (r)
		return r;
	/* Until the restore has reached the master, the kernel's list may be of either content. */
	if (status_is(volume, "master", "complete"))
		lost_warn(volume);
	else if (snapshot_is(source, "damaged") || status_number(volume, "lost_sectors"))
		warn("chunks of %s may be lost; 'thresher drain %s' names them", volume->name,
		     volume->name);
	return 0;
}

static int restore(const struct args *args)
{
	return with_selection(args, 1, restore_selected);
}

const struct command restore_command = {
	"restore", "NAME@SNAP", "roll an unmounted volume back to a snapshot",
	"A sealed snapshot is read and checked first; then the content is there at once.\n"
	"All snapshots stay, and one more is taken, so that it can be undone.",
	1, 1,
	FLAGS({ "wait", 'w', NULL, "also wait until the master itself has the content" },
	      { "no-check", 0, NULL, "do not read the snapshot first" },
	      { "force", 'f', NULL, "even if the snapshot is damaged" },
	      FLAG_YES),
	restore,
};

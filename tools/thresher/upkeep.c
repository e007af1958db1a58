// SPDX-License-Identifier: GPL-2.0-only
/*
 * drain, settle, scrub and abandon.
 */

#include <time.h>
#include <unistd.h>

#include "commands.h"
#include "lost.h"
#include "members.h"
#include "notes.h"
#include "outage.h"
#include "upkeep.h"
#include "wait.h"

/* What unmounts it later, or removes it with dmsetup, then leaves a complete master. */
static int drain_finally(const char *name)
{
	struct volume volume;
	bool active;
	int lock, r = lock_take(LOCK_TABLE, name, true, &lock);

	if (r)
		return r;
	r = volume_try(name, &volume, &active);
	if (!r && active)
		outage_record(&volume);
	if (!r && active && strcmp(volume.layout.mode, "cow") != 0 &&
	    !status_is(&volume, "state", "pool_failed")) {
		copy_text(volume.layout.mode, "cow", sizeof(volume.layout.mode));
		r = layout_reload(&volume, &volume.layout);
		r = r ? mapper_fail(r, "cannot stop %s from redirecting", name) : 0;
	}
	if (active) {
		r = wait_drain(&volume) ?: r;
		lost_warn(&volume);
	}
	close(lock);
	return r;
}

static int drain_one(const struct args *args, const char *name, void *unused)
{
	struct volume volume;
	int r;

	if (arg(args, "final"))
		return drain_finally(name);
	r = volume_open(name, &volume) ?: wait_drain(&volume);
	if (r)
		return r;
	printf("Drained %s to %s.\n", name, DEVICE_PATH(volume.layout.master));
	lost_warn(&volume);
	return 0;
}

static int drain(const struct args *args)
{
	return visit_volumes(args, false, drain_one, NULL);
}

const struct command drain_command = {
	"drain", "[NAME...]", "wait until the master itself has every write",
	"Only the modes row and auto, and a restore, leave writes in the pool.",
	0, MANY, FLAGS({ "final", 0, NULL, "and work in cow mode until the next activation" }),
	drain,
};

static int settle_one(const struct args *args, const char *name, void *unused)
{
	struct volume volume;

	return volume_open(name, &volume) ?: wait_settle(&volume);
}

static int settle(const struct args *args)
{
	return visit_volumes(args, false, settle_one, NULL);
}

const struct command settle_command = {
	"settle", "[NAME...]", "wait until all background work is done",
	"That is draining, sealing, reclaiming space, packing, moving to the cold tier and\n"
	"scrubbing.",
	0, MANY, NULL, settle,
};

int scrub_start(const struct volume *volume)
{
	int r = mapper_message(&volume->state, NULL, "scrub");

	if (r)
		return mapper_fail(r, "cannot scrub %s", volume->name);
	return notes_add(volume, &(struct note){ NOTE_SCRUBBED, .time = time(NULL) });
}

static int report_scrub(const struct volume *volume, u64 errors)
{
	size_t damaged = 0, i;

	if (status_is(volume, "state", "pool_failed"))
		return fail(STATUS_FAILED, "the pool of %s failed during the scrub; see dmesg",
			    volume->name);
	printf("Scrubbed %s of %s: %s.\n",
	       SIZE_TEXT(status_number(volume, "scrub_total_sectors") * SECTOR_BYTES), volume->name,
	       errors ? "there is damage" : "no damage found");
	for (i = 0; i < volume->count; i++) {
		if (snapshot_is(&volume->snapshots[i], "damaged")) {
			printf("Damaged: %s@%s\n", volume->name, volume->snapshots[i].label);
			damaged++;
		}
	}
	lost_warn(volume);
	if (damaged) {
		complain("", "%s has %zu damaged snapshot%s", volume->name, damaged,
			 plural(damaged));
		print_advice("Only the damaged chunks give errors. Deleting these harms no other.");
		if (status_is(volume, "seal", "on")) {
			print_advice("If dmesg blames the master, new snapshots are hit too until");
			print_advice("you run 'thresher activate --keep-master %s'.", volume->name);
		}
		return STATUS_DAMAGED;
	}
	if (errors && status_number(volume, "lost_sectors"))
		return STATUS_DAMAGED;
	if (errors)
		return advise(fail(STATUS_DAMAGED,
				   "the pool of %s has damage that no snapshot is flagged for",
				   volume->name),
			      "dmesg says what, and whether it was mended. Check the disks.");
	if (status_number(volume, "cold_silent"))
		return fail(STATUS_MISSING, "a cold device of %s does not answer, and was left out",
			    volume->name);
	return 0;
}

static int scrub(const struct args *args)
{
	struct volume volume;
	int r = volume_open(args->operands[0], &volume);
	u64 before = status_number(&volume, "damaged");

	r = r ?: scrub_start(&volume);
	if (!r && arg(args, "background"))
		printf("Scrubbing %s; 'thresher status %s' shows how far it is.\n", volume.name,
		       volume.name);
	else if (!r)
		r = wait_scrub(&volume) ?: volume_list(&volume) ?:
		    report_scrub(&volume, status_number(&volume, "damaged") - before);
	volume_close(&volume);
	return r;
}

const struct command scrub_command = {
	"scrub", "NAME", "verify the pool and the sealed master, online",
	"It names the snapshots that damage touches. If interrupted, it goes on unwatched.",
	1, 1, FLAGS({ "background", 'B', NULL, "start it, and do not wait" }), scrub,
};

/* On record first: the pool may never hear of it, and writes pass at once. */
static int give_up(const struct volume *volume)
{
	const char *name = volume->name;
	struct record old = {};
	int r = file_exists(FILE_RECORD, name) ? record_load(name, &old) : 0;
	/* A pool that hears of it late counts once, however often it was given up. */
	u64 count = old.abandon_count ?: status_number(volume, "abandoned") + 1;

	r = r ?: (has_witnesses(volume) ? record_abandonment(name, old.abandoned, count) :
		  record_abandonment(name, time(NULL), old.abandon_count));
	if (r)
		return r;
	r = mapper_message(&volume->state, NULL, "abandon");
	if (r) {
		r = mapper_fail(r, "cannot abandon the pool of %s", name);
		record_abandonment(name, old.abandoned, old.abandon_count);
	}
	return r;
}

static int abandon_locked(const struct args *args, struct volume *volume)
{
	const char *name = volume->name;
	struct lost lost;
	int r;

	if (!status_is(volume, "state", "pool_failed"))
		return advise(fail(STATUS_FAILED, "the pool of %s has not failed", name),
			      "To be rid of snapshots, use 'thresher delete' or 'thresher remove'.");
	/* The kernel refuses too, but a crash before the record is put back would drop them. */
	if (!status_is(volume, "master", "complete"))
		return advise(fail(STATUS_BUSY,
				   "cannot abandon the pool of %s: redirects remain in it", name),
			      "Mend it and run 'thresher activate --reload', or give those writes up with 'thresher remove --force'.");
	lost_find(volume, &lost);
	lost_name(volume, &lost);
	if (lost.total)
		print_advice("Without its pool, the volume will show that data and give no error.");
	r = confirm(args, "Give up all snapshots of %s, so that it takes writes again?", name) ?:
	    give_up(volume);
	if (r)
		return r;
	printf("%s takes writes again, without snapshots.\n", name);
	printf("Once the pool works, run 'thresher activate --reload %s'.\n", name);
	printf("If it is lost, run 'thresher remove --force %s' before the next boot.\n", name);
	return 0;
}

static int abandon(const struct args *args)
{
	return with_table_locked(args, abandon_locked);
}

const struct command abandon_command = {
	"abandon", "NAME", "give up a failed pool, so that the volume takes writes again", NULL,
	1, 1, FLAGS(FLAG_YES), abandon,
};

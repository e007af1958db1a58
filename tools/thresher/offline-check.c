// SPDX-License-Identifier: GPL-2.0-only
/* thresher check */

#include "commands.h"
#include "offline-devices.h"
#include "offline-report.h"
#include "progress.h"
#include "text.h"

/* Returns how many of the copies no crash can account for. */
static unsigned int report_copies(const struct thr_survey *survey)
{
	unsigned int copy, bad = 0;

	for (copy = 0; copy < 2; copy++) {
		if (survey->copies[copy] == THR_COPY_TORN)
			warn("superblock %u is torn or damaged; activation writes it anew", copy);
		if (survey->copies[copy] == THR_COPY_BAD)
			bad += fail(1, "superblock %u is damaged", copy);
	}
	return bad;
}

static void print_seals(struct thr_pool *pool, const struct thr_victims *victims)
{
	u64 unsealed;

	if (!thr_seals_reach(pool))
		return;
	mutex_lock(&pool->lock);
	unsealed = min(thr_chunks_to_sectors(pool, thr_offline_unsealed(pool)), pool->sectors);
	mutex_unlock(&pool->lock);
	if (victims->compared)
		puts("The master matches the seals of all that snapshots share with it.");
	else if (pool->config.no_master || !victims->check.thorough)
		puts("The master was not compared with the seals.");
	if (unsealed)
		printf("Up to %s of it is not sealed yet.\n", SIZE_TEXT(unsealed * SECTOR_BYTES));
}

static void print_summary(struct thr_offline *offline, const struct thr_victims *victims)
{
	const struct thr_check *check = &victims->check;
	struct thr_pool *pool = offline->pool;
	u64 snapshots = pool->counters[THR_SNAPSHOTS];
	bool clean = le32_to_cpu(offline->survey.super.super.flags) & THR_SUPER_CLEAN;

	printf("The pool %s, and has %llu snapshot%s in %s of %s.\n",
	       clean ? "was shut down cleanly" : "was not shut down, which its journal makes good",
	       snapshots, plural(snapshots), SIZE_TEXT(thr_space_used(pool) * SECTOR_BYTES),
	       SIZE_TEXT(thr_space_total(pool) * SECTOR_BYTES));
	if (!thr_master_is_complete(pool))
		puts("The master is incomplete: the pool has writes or a restore that it lacks.");
	if (check->thorough)
		printf("The metadata is consistent, and %llu chunk%s read without damage.\n",
		       check->good_chunks, check->good_chunks == 1 ? " was" : "s were");
	else
		puts("The metadata is consistent. The chunks were not read.");
	if (!pool->seals.keeping)
		print_seals(pool, victims);
}

static int report(struct thr_offline *offline, struct thr_victims *victims, int error)
{
	struct thr_check *check = &victims->check;
	u64 lost = thr_victims_lost(victims);

	if (error && error != -EILSEQ)
		return offline_fail(error);
	if (error)
		offline_print_log();
	check->faults += report_copies(&offline->survey);
	offline_print_master(offline);
	offline_print_victims(offline->pool, victims);
	if (offline->torn.count)
		warn("a crash tore %zu capture%s, which activation takes from the master",
		     offline->torn.count, plural(offline->torn.count));

	if (check->faults)
		return advise(fail(STATUS_DAMAGED, "the metadata has %llu fault%s", check->faults,
				   plural(check->faults)),
			      "'thresher repair --dry-run' says what can be saved.");
	if (offline->master_differs) {
		puts("The metadata is consistent.");
		return offline_refuse_master();
	}
	if (lost)
		return advise(fail(STATUS_DAMAGED,
				   "the metadata is consistent, but %llu chunk%s lost", lost,
				   lost == 1 ? " is" : "s are"),
			      "The pool can be used. 'thresher export --salvage' saves the rest of a snapshot.");
	print_summary(offline, victims);
	if (check->unread_chunks)
		return fail(STATUS_MISSING, "%llu chunk%s not read, for lack of a cold device",
			    check->unread_chunks, check->unread_chunks == 1 ? " was" : "s were");
	return 0;
}

static int check_disks(const struct thr_disks *disks, bool thorough)
{
	struct thr_victims victims = {
		.check = { .thorough = thorough, .progress = offline_progress },
	};
	struct thr_offline offline;
	int r = thr_offline_open(&offline, disks);

	if (r) {
		r = offline_fail(r);
	} else {
		offline_drop_log();
		r = thr_victims_find(&offline, &victims);
		progress_erase();
		r = report(&offline, &victims, r);
	}
	thr_victims_free(&victims);
	thr_offline_close(&offline);
	return r;
}

static int run_check(const struct args *args)
{
	struct offline_devices devices;
	int r = offline_claim(&devices, args, THR_FILE_READ_ONLY) ?:
		check_disks(&devices.disks, !arg(args, "quick"));

	offline_release(&devices);
	return r;
}

const struct command check_command = {
	"check", "POOL...", "verify every checksum and cross-reference of a pool",
	"POOL is each of the pool's devices or images, in any order. Nothing is written.",
	1, MANY,
	FLAGS({ "quick", 'q', NULL, "read only the metadata" },
	      FLAG_MASTER("also check the master, by its witnesses and seals")),
	run_check,
};

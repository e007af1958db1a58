// SPDX-License-Identifier: GPL-2.0-only
/* thresher repair, and how a plan is put to the administrator. */

#include "commands.h"
#include "config.h"
#include "offline-devices.h"
#include "offline-repair.h"
#include "offline-report.h"
#include "progress.h"
#include "text.h"

static void count_line(u64 count, const char *one, const char *many)
{
	if (count)
		printf("  %llu %s\n", count, count == 1 ? one : many);
}

static void print_findings(const struct thr_repair *repair)
{
	const struct thr_survey *survey = &repair->result.survey;
	unsigned int i;

	puts("Found:");
	for_each_set_bit(i, &repair->descriptors, THR_MAX_DEVICES)
		printf("  a damaged descriptor on %s, which is device %u\n",
		       survey->devices[i].disk->name, i);
	for_each_set_bit(i, &repair->forgotten, THR_MAX_DEVICES)
		printf("  no device %u\n", i);
	if (repair->no_super)
		printf("  no superblock, %s\n", repair->no_tree ?
		       "and no tree that can stand in for one" : "but all that it led to");
	else if (repair->bad_copy)
		puts("  a damaged copy of the superblock");
	count_line(repair->flipped_bits, "block with a flipped bit, which is corrected",
		   "blocks with a flipped bit each, which is corrected");
	count_line(repair->lost_nodes, "lost node of the tree", "lost nodes of the tree");
	count_line(repair->adopted_nodes, "whole leaf below that", "whole leaves below that");
	count_line(repair->lost_runs, "lost block of the index", "lost blocks of the index");
	count_line(repair->journal_gaps, "gap in the journal", "gaps in the journal");
	count_line(repair->rescued_chunks, "chunk by its checksum", "chunks by their checksums");
	if (repair->rebuild && !repair->no_super && !repair->forgotten && !repair->flipped_bits &&
	    !repair->lost_nodes && !repair->lost_runs && !repair->journal_gaps)
		puts("  metadata that does not pass 'thresher check'");
}

static void print_steps(const struct thr_repair *repair)
{
	struct thr_pool *pool = repair->result.pool;

	puts("The repair will:");
	if (repair->descriptors)
		puts("  write each damaged descriptor anew");
	if (repair->forgotten)
		puts("  take each missing device out of the pool");
	if (repair->rebuild)
		puts("  write a new tree and index to free space, and then both superblocks");
	else if (repair->bad_copy)
		puts("  replace the damaged superblock with the other");
	if (!repair->no_super)
		return;
	printf("  put all settings%s back to their defaults, for a volume of %llu sectors\n",
	       pool->settings[THR_SET_SEAL] ? " but seal" : "", pool->sectors);
	puts("  trust that the master was written only through the volume");
	puts("  trust that the pool was not abandoned just before, and has missed no outage");
}

static void print_unsealing(const struct thr_repair *repair)
{
	struct thr_pool *pool = repair->result.pool;

	if (repair->seals_dropped)
		printf("For lack of room, the seals are checked against %s and DROPPED.\n",
		       pool->config.no_master ? "the captures" : "captures and master");
	else if (repair->seals_lost)
		puts("Some seals are LOST.");
	else
		return;
	if (pool->seals.keeping)
		puts("The master has changed, so the snapshots lose those chunks.");
	else
		puts("They are made anew from the master, which is trusted for that.");
	if (pool->config.no_master)
		puts("With --master, the repair may be able to trust less.");
}

static void print_holes(const struct thr_repair *repair)
{
	struct thr_pool *pool = repair->result.pool;
	u64 first = thr_chunks_to_sectors(pool, repair->holes_first);
	u64 end = min(thr_chunks_to_sectors(pool, repair->holes_end), pool->sectors);

	if (repair->lost_holes) {
		printf("The volume FORGETS %llu lost chunk%s within sectors %llu+%llu.\n",
		       repair->lost_holes, plural(repair->lost_holes), first, end - first);
		puts("A read of such a chunk will give OLD DATA, and no error.");
	}
	if (repair->holes_may_be_lost)
		puts("If the volume had lost chunks, some MAY give old data and no error.");
}

bool offline_print_costs(const struct thr_repair *repair)
{
	struct thr_pool *pool = repair->result.pool;
	const struct thr_victims *victims = &repair->victims;
	const struct thr_snapshot *snapshot;
	const u64 *source;

	array_for_each(snapshot, repair->deleted)
		printf("%s %llu%s%s%s%s", snapshot == repair->deleted.at ?
		       "Snapshots that are DELETED, as they may need what is lost:" : ",",
		       snapshot->id, *snapshot->name ? " (" : "", snapshot->name,
		       *snapshot->name ? ")" : "",
		       snapshot->flags & THR_SNAPSHOT_HELD ? " although held" : "");
	if (repair->deleted.count)
		puts(".");
	if (repair->vanished)
		printf("Snapshots that are GONE with their records: %llu.\n", repair->vanished);
	if (repair->no_tree || repair->journal_gaps)
		puts("Snapshots and changes that only the lost part recorded are GONE.");
	offline_list_snapshots(pool,
			       "Snapshots that keep their content, but lose name, time, hold and overlay:",
			       repair->nameless.at, repair->nameless.count, ".");
	offline_list_snapshots(pool, "Snapshots that LOSE what was written to their shadows:",
			       repair->reset.at, repair->reset.count, ".");
	if (repair->witnesses_lost)
		puts("The witnesses are LOST, so a change to the master shows only in the seals.");
	print_unsealing(repair);
	offline_print_victims(pool, victims);
	array_for_each(source, repair->abandoned)
		printf("The restore of snapshot %llu is ABANDONED, perhaps half done.\n", *source);
	if (repair->volume_loses)
		puts("The volume LOSES writes that were redirected to the pool.");
	else if (repair->volume_may_lose)
		puts("If writes were being redirected or restored, the volume MAY LOSE some.");
	print_holes(repair);
	if (thr_repair_hurts_volume(repair))
		puts("Afterwards, restore a snapshot or check the volume's file system.");

	return repair->deleted.count || repair->vanished || repair->no_tree ||
	       repair->journal_gaps || repair->nameless.count || repair->reset.count ||
	       repair->seals_lost || repair->seals_dropped || repair->witnesses_lost ||
	       thr_victims_lost(victims) || thr_repair_hurts_volume(repair);
}

int offline_plan(struct thr_repair *repair, const struct args *args, const struct thr_disks *disks)
{
	const char *chunk = arg(args, "chunk-size");
	u64 bytes = 0;
	int r;

	if (chunk && (!parse_size(chunk, 'k', &bytes) || !chunk_is_valid(bytes)))
		return fail(STATUS_USAGE, "a chunk is a power of two from 512b to 1M");
	repair->chunk_sectors = bytes / SECTOR_BYTES;
	repair->forget_missing = arg(args, "forget-missing");
	repair->progress = offline_progress;
	r = thr_repair_plan(repair, disks);
	progress_erase();
	if (!r) {
		offline_drop_log();
		return 0;
	}

	offline_print_cause(r);
	switch (r) {
	case -ENODEV:
		return advise(STATUS_MISSING,
			      "Name all of the pool's devices. If the rest is gone for good, add --forget-missing.");
	case -EMEDIUMTYPE:
		return advise(status_of_errno(-r),
			      "Leave that disk out. If it is a device of the pool that held nothing, add --forget-missing.");
	case -ENXIO:
		return advise(STATUS_USAGE, "Name the master with --master.");
	case -EDOM:
		return advise(STATUS_USAGE,
			      "Give it with --chunk-size; the default of 'thresher create' is 4K.");
	case -ENOSPC:
		return advise(STATUS_FULL, "Make one of its fast devices larger, and try again.");
	case -EILSEQ:
	case -EIO:
		return fail(STATUS_DAMAGED, "the pool is beyond repair; nothing was changed");
	default:
		return status_of_errno(-r);
	}
}

static int carry_out(struct thr_repair *repair, const struct args *args)
{
	u64 snapshots = repair->result.pool->counters[THR_SNAPSHOTS];
	int r;

	offline_print_master(&repair->result);
	if (!thr_repair_is_needed(repair)) {
		puts("The metadata needs no repair.");
		offline_print_victims(repair->result.pool, &repair->victims);
		if (repair->result.master_differs)
			return offline_refuse_master();
		return thr_victims_lost(&repair->victims) ?
		       fail(STATUS_DAMAGED, "no repair can bring back damaged chunks") : 0;
	}

	print_findings(repair);
	print_steps(repair);
	if (!offline_print_costs(repair))
		puts("Nothing is lost.");
	printf("%llu snapshot%s will be left.\n", snapshots, plural(snapshots));
	if (arg(args, "dry-run"))
		return STATUS_DAMAGED;

	r = confirm(args, "Repair the pool?");
	if (r)
		return r;
	r = thr_repair_commit(repair);
	if (r) {
		offline_print_cause(r);
		return advise(STATUS_FAILED, "The pool is as it was, or repaired. Run this again.");
	}
	puts("Repaired.");
	return 0;
}

static int run_repair(const struct args *args)
{
	enum thr_file_mode mode = arg(args, "dry-run") ? THR_FILE_READ_ONLY : THR_FILE_WRITABLE;
	struct offline_devices devices;
	struct thr_repair repair = {};
	int r;

	r = offline_claim(&devices, args, mode) ?: offline_plan(&repair, args, &devices.disks) ?:
	    carry_out(&repair, args);
	thr_repair_free(&repair);
	offline_release(&devices);
	return r;
}

const struct command repair_command = {
	"repair", "POOL...", "make a damaged pool usable again",
	"It says what it will do and what that costs, and asks. It never writes the master.",
	1, MANY,
	FLAGS(FLAG_MASTER("the pool's master, which some repairs need"),
	      { "dry-run", 'n', NULL, "only say what it would do" }, FLAG_YES,
	      FLAG_FORGET, FLAG_CHUNK),
	run_repair,
};

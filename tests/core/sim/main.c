// SPDX-License-Identifier: GPL-2.0-only
/* Runs seeded histories of each profile until enough crash states have been checked. */

#include <getopt.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>

#include "world.h"

static const char usage[] =
	"Usage: sim [--seed FIRST] [--states COUNT] [--verbose] [PROFILE...]\n"
	"\n"
	"Crash the core COUNT times in all, or without --states run one history.\n"
	"The profiles are small, wide, full, large, relapses, races, faults,\n"
	"holes and outages.\n"
	"Without a PROFILE, a few crashes that are set up by hand run too.\n";

static u64 first_seed = 1, states, seed_in_use;
static const char *profile_in_use;

static void on_log(const char *name, const char *line)
{
	tap_hold_log(name, line);
	if (verbose)
		printf("# log: %s\n", line);
}

static void explain(void)
{
	tap_note("after %llu crash states", events[EVENT_CRASH]);
	tap_note("to see it again: sim --verbose --seed %llu %s", seed_in_use, profile_in_use);
}

static void report(unsigned int histories, unsigned long wanted)
{
	static const char *const names[EVENTS] = {
		[EVENT_CRASH] = "crash states",
		[EVENT_RECOVERY_CRASH] = "in recovery",
		[EVENT_SURVIVOR] = "lived on",
		[EVENT_INTRUSION] = "intrusions",
		[EVENT_CAPTURE] = "captures",
		[EVENT_REDIRECT] = "redirects",
		[EVENT_OVERLAY] = "overlay writes",
		[EVENT_RESTORE] = "restores",
		[EVENT_REPACK] = "histories with repacking",
		[EVENT_GROWTH] = "volume growths",
		[EVENT_DEVICE] = "devices added",
		[EVENT_ABANDON] = "abandoned pools",
		[EVENT_PACKED] = "settlings with diffs",
		[EVENT_HIDDEN_BASE] = "bases deleted",
		[EVENT_LATE_RANK] = "late ranks",
		[EVENT_COLD] = "settlings with cold data",
		[EVENT_EVACUATION] = "devices evacuated",
		[EVENT_SCRUB] = "scrubs",
		[EVENT_SEALED] = "settlings with seals",
		[EVENT_NOTICED] = "bare writes noticed",
		[EVENT_LOST] = "reads of chunks lost to them",
		[EVENT_FULL] = "writes without space",
		[EVENT_EVICTION] = "evictions",
		[EVENT_RUN] = "of several snapshots",
		[EVENT_LAST_RESORT] = "open or held snapshots evicted",
		[EVENT_FAULT] = "faults",
		[EVENT_ERROR] = "errors",
		[EVENT_FAILURE] = "failed pools",
		[EVENT_ROT] = "flipped bits",
		[EVENT_FLAGGED] = "snapshots flagged",
		[EVENT_ROTTEN_REDIRECT] = "rotten redirects",
		[EVENT_ROTTEN_CAPTURE] = "rotten captures",
		[EVENT_HOLE] = "comparisons with holes",
		[EVENT_UNREADABLE] = "reads of spoilt chunks",
		[EVENT_RETURN] = "pools taken back",
		[EVENT_SETBACK] = "attempts failed",
		[EVENT_BYPASS] = "pools bypassed",
		[EVENT_BYPASSED_WRITE] = "writes without a pool",
		[EVENT_DROPPED] = "returns with writes dropped",
		[EVENT_REFUSED_TAKE] = "with a snapshot in doubt",
	};
	unsigned int i;

	printf("# %u histories", histories);
	for (i = 0; i < EVENTS; i++)
		if (events[i])
			printf(", %llu %s", events[i], names[i]);
	putchar('\n');

	/* A short run may miss some by chance. */
	for (i = 0; states >= 100000 && i < EVENTS; i++)
		if (wanted & BIT(i) && !events[i])
			tap_fail("there were no %s", names[i]);
}

/* @shape sets the chunk, the volume's length and the limits. */
static void run_profile(const char *name, void (*shape)(struct history *, u64 *seed),
			unsigned int percent, unsigned long wanted)
{
	u64 randomness;
	s64 now;

	profile_in_use = name;
	tap_explain = explain;
	shim.log = on_log;
	shim.allocation_fails = allocation_fails;
	shim.clock = &now;
	shim.seed = &randomness;

	seed_in_use = first_seed;
	do {
		struct history history = {
			.seed = seed_in_use,
			.disk_sectors = THR_MIN_DEVICE_BLOCKS << THR_BLOCK_SHIFT,
			.crash_odds = 1,
			.relapse_odds = 64,
		};
		u64 seed = seed_in_use;

		history.disks = 1 + random_below(&seed, 3);
		history.cold = random_below(&seed, BIT(history.disks)) & ~1UL;
		history.laziness = one_in(&seed, 3) ? 0 : 4 + random_below(&seed, 5);
		history.ranks = one_in(&seed, 4) ? THR_MAX_RANK : 1 + random_below(&seed, 3);
		shape(&history, &seed);
		history.most_sectors = round_up(history.sectors * 3 / 2, THR_BLOCK_SECTORS);
		history.intrusion_odds = history.fault_odds ? 0 : 12U << random_below(&seed, 4);
		choose_weights(&history, &seed);
		now = 1000000000;
		randomness = seed;
		history.starved = one_in(&seed, 4);
		tap_hold_log(NULL, "");

		tap_watchdog();
		run_history(&history);
		expect_equal(shim.memory, 0);
		seed_in_use++;
	} while (events[EVENT_CRASH] * 100 < states * percent);
	tap_explain = NULL;
	report(seed_in_use - first_seed, wanted);
}

/* From @least to @most chunks, of which the last is often partial. */
static void set_length(struct history *history, u64 *seed, unsigned int least, unsigned int most)
{
	history->sectors = (least + random_below(seed, most - least + 1)) << history->chunk_shift;
	if (one_in(seed, 2))
		history->sectors -= random_below(seed, 1U << history->chunk_shift);
}

/* Cheap to compare, so these give most of the crash states. */
static void shape_small(struct history *history, u64 *seed)
{
	history->chunk_shift = random_below(seed, 5);
	set_length(history, seed, 4, 128 >> history->chunk_shift);
	history->snapshots = 2 + random_below(seed, 9);
	history->write_chunks = 1 + random_below(seed, 6);
	history->steps = 100;
}

/* Past one page of the CST, one piece of the CMT, one segment and one block of a record. */
static void shape_wide(struct history *history, u64 *seed)
{
	history->chunk_shift = 0;
	set_length(history, seed, 300, one_in(seed, 3) ? 6000 : 600);
	history->snapshots = 2 + random_below(seed, 3);
	history->write_chunks = 120;
	history->steps = 60;
}

/* A few spans fill the pool. */
static void shape_full(struct history *history, u64 *seed)
{
	history->chunk_shift = 3 + random_below(seed, 6);
	set_length(history, seed, 1536 >> history->chunk_shift, 2560 >> history->chunk_shift);
	history->snapshots = 8 + random_below(seed, 8);
	history->write_chunks = 1536 >> history->chunk_shift;
	history->steps = 160;
	history->cramped = true;
	history->disks = 1 + one_in(seed, 3);
	history->cold = history->disks > 1 && !one_in(seed, 3) ? BIT(1) : 0;
}

static void shape_large(struct history *history, u64 *seed)
{
	history->chunk_shift = THR_MAX_CHUNK_SHIFT - seed_in_use % 3;
	set_length(history, seed, 2, 3);
	history->disk_sectors *= 2;
	history->snapshots = 4;
	history->write_chunks = 1;
	history->steps = 40;
}

/* Many ranks take up the first disk's zones, so that data spills over to the next. */
static void shape_relapses(struct history *history, u64 *seed)
{
	shape_small(history, seed);
	history->disks = 2;
	history->cold = 0;
	history->ranks = THR_MAX_RANK;
	history->crash_odds = 8;
	history->relapse_odds = 4;
}

/* With few crashes, there is time for many more histories, and for rare races in them. */
static void shape_races(struct history *history, u64 *seed)
{
	if (one_in(seed, 12))
		shape_full(history, seed);
	else if (one_in(seed, 12))
		shape_wide(history, seed);
	else
		shape_small(history, seed);
	history->steps *= 3;
	history->crash_odds = 200;
}

static void shape_faults(struct history *history, u64 *seed)
{
	shape_races(history, seed);
	history->crash_odds = 40;
	history->fault_odds = 30 << random_below(seed, 5);
	history->failing = one_in(seed, 2) ? BIT(THR_READ) : 1 + random_below(seed, 7);
}

/* Without diffs, since all that are coded against a chunk would go with it. */
static void shape_holes(struct history *history, u64 *seed)
{
	shape_small(history, seed);
	history->laziness = 0;
	history->rots = true;
	history->steps = 200;
	history->crash_odds = one_in(seed, 16) ? 1 : 60;
}

static void shape_outages(struct history *history, u64 *seed)
{
	if (one_in(seed, 24))
		shape_wide(history, seed);
	else
		shape_small(history, seed);
	history->steps *= 2;
	history->crash_odds = one_in(seed, 16) ? 1 : 60;
	history->fault_odds = 30 << random_below(seed, 3);
	history->failing = 1 + random_below(seed, 7);
	history->continues = true;
}

/* The events that a profile must come across. */
#define BASIC	(BIT(EVENT_CRASH) | BIT(EVENT_RECOVERY_CRASH))
#define ROOMY	(BIT(EVENT_FULL) - 1)
#define SOUND	(BIT(EVENT_FAULT) - 1)
#define FAULTY	(GENMASK(EVENT_FLAGGED, 0) & ~BIT(EVENT_INTRUSION) & ~BIT(EVENT_HIDDEN_BASE) & \
		 ~BIT(EVENT_NOTICED) & ~BIT(EVENT_LOST))
#define HOLEY	(BASIC | GENMASK(EVENT_UNREADABLE, EVENT_FLAGGED) | BIT(EVENT_NOTICED))
#define OUTLIVED (BASIC | GENMASK(EVENT_REFUSED_TAKE, EVENT_HOLE))

static void small(void)
{
	run_profile("small", shape_small, 40, ROOMY);
}

static void wide(void)
{
	run_profile("wide", shape_wide, 4, BASIC);
}

static void full(void)
{
	run_profile("full", shape_full, 8, BASIC | BIT(EVENT_EVICTION));
}

static void relapses(void)
{
	run_profile("relapses", shape_relapses, 25, BASIC);
}

static void races(void)
{
	run_profile("races", shape_races, 10, SOUND);
}

static void faults(void)
{
	run_profile("faults", shape_faults, 15, FAULTY);
}

static void holes(void)
{
	run_profile("holes", shape_holes, 6, HOLEY);
}

static void outages(void)
{
	run_profile("outages", shape_outages, 10, OUTLIVED);
}

static void large(void)
{
	run_profile("large", shape_large, 1, BASIC);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "small", small }, { "wide", wide }, { "full", full }, { "large", large },
		{ "relapses", relapses }, { "races", races }, { "faults", faults },
		{ "holes", holes }, { "outages", outages },
		{ "quiet-disk", repack_to_a_quiet_disk },
		{ "two-superblocks", two_superblocks_in_the_cache },
		{ "one-superblock", one_superblock_left },
		{ "redirect-in-doubt", redirect_in_doubt },
		{ "across-restore", read_across_a_restore },
		{ "under-cleaner", arm_under_the_cleaner },
		{ "unreadable-redirect", unreadable_redirect },
		{ "long-record", mend_a_long_record },
		{ "first-redirect", first_redirect_in_doubt },
		{ "restore-in-doubt", restore_in_doubt },
		{ "half-evacuated", fail_in_an_evacuation },
		{ "no-room", no_room_for_the_trail },
	};
	static const struct option options[] = {
		{ "seed", required_argument, NULL, 's' },
		{ "states", required_argument, NULL, 'n' },
		{ "verbose", no_argument, NULL, 'v' },
		{}
	};
	int option;

	while ((option = getopt_long(argc, argv, "", options, NULL)) != -1) {
		u64 *number = option == 's' ? &first_seed : &states;

		if (option == 'v') {
			verbose = true;
		} else if (option == '?' || kstrtoull(optarg, 10, number)) {
			fputs(usage, stderr);
			return 2;
		}
	}

	/* Each recovery allocates megabytes, which should not come fresh from the kernel. */
	mallopt(M_MMAP_THRESHOLD, 32 << 20);
	mallopt(M_TRIM_THRESHOLD, 1 << 30);
	argv[optind - 1] = argv[0];
	return tap_main(cases, ARRAY_SIZE(cases), argv + optind - 1);
}

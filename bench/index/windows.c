// SPDX-License-Identifier: GPL-2.0-only
/* The experiment of the BVSM paper: one workload through the real core, for each policy. */

#include <getopt.h>
#include <stdlib.h>

#include "levels.h"
#include "workload.h"

#define LOOKUPS 20000

static const char usage[] =
	"Usage: windows [--seed N | --trace FILE [--interval SECONDS]]\n"
	"\n"
	"Compare the index's window policies on a seeded 80/20 workload, or on a trace\n"
	"with a snapshot every 10 seconds. workload.h gives the trace's columns.\n";

static const struct {
	const char *name;
	struct thr_window_policy policy;
} policies[] = {
	{ "fixed 8k", { 8192, 8192, 0, 0 } },
	{ "fixed 64k", { 65536, 65536, 0, 0 } },
	{ "adaptive", { 8192, 65536, 0, 180 } },
	{ "module", THR_BVSM_POLICY },
};

struct result {
	u64 *before;		/* the entries before each span */
	u64 entries, sectors;
	u64 bottom_windows, bottom_entries;
	u64 windows, window_entries;
	u64 open_entries, levels;
	/* Sums over the lookups. */
	u64 flat, scanned, runs, blocks;
};

static void replay(struct rig *rig, const struct workload *workload, struct result *result)
{
	const struct thr_index_stats *stats = thr_index_stats(rig->pool->index);
	size_t span, start = 0;

	for (span = 0; span < workload->spans; start = workload->ends[span++]) {
		struct thr_index_stats old = *stats;

		result->before[span] = rig->pool->counters[THR_CAPTURED];
		rig_snapshot(rig, 1);
		rig_write(rig, workload->chunks + start, workload->ends[span] - start);
		/* Only the bottom window closes in a write. */
		result->bottom_windows += stats->windows - old.windows;
		result->bottom_entries += stats->window_entries - old.window_entries;
		expect_ok(drive_work(rig->pool, THR_JOB_INDEX | THR_JOB_RECLAIM));
	}
	result->windows = stats->windows;
	result->window_entries = stats->window_entries;
}

static void survey(struct thr_pool *pool, struct result *result)
{
	struct thr_key key = thr_key(THR_KEY_OPEN, 0, 0, 0);
	struct thr_run run;

	result->entries = thr_index_entries(pool);
	result->sectors = thr_index_sectors(pool);
	result->open_entries = pool->index->window.count;
	for (result->levels = 1; !thr_run_next(pool, &key, true, &run); key.major++) {
		result->open_entries += run.entries;
		result->levels = thr_key_first(key) + 1;
	}
}

/* Any snapshot, and a chunk as often as it was written. */
static void look_up(struct rig *rig, const struct workload *workload, struct result *result)
{
	const struct thr_index_stats *stats = thr_index_stats(rig->pool->index), old = *stats;
	u64 seed = 1, blocks = rig_stats(rig)->lookups;
	unsigned int i;

	for (i = 0; i < LOOKUPS; i++) {
		u64 chunk = workload->chunks[random_below(&seed, workload->count)];
		u64 span = random_below(&seed, workload->spans);
		struct thr_entry entry;
		int r = thr_index_find(rig->pool, chunk, span + 1, &entry);

		expect(!r || r == -ENOENT);
		result->flat += result->entries - result->before[span];
	}
	result->scanned = stats->scan_entries - old.scan_entries;
	result->runs = stats->scan_runs - old.scan_runs;
	result->blocks = rig_stats(rig)->lookups - blocks;
}

static struct result measure(const struct workload *workload, struct thr_window_policy policy)
{
	struct result result = { .before = must_alloc(workload->spans, sizeof(u64)) };
	struct rig rig;

	rig_init(&rig, workload->volume_chunks,
		 2 * workload->count * THR_BLOCK_SECTORS + 1024 * MIB);
	rig.disks[0]->metadata_only = true;
	rig.config.windows = policy;
	expect_ok(rig_open(&rig));
	replay(&rig, workload, &result);
	mutex_lock(&rig.pool->lock);
	survey(rig.pool, &result);
	look_up(&rig, workload, &result);
	mutex_unlock(&rig.pool->lock);
	rig_destroy(&rig);
	free(result.before);
	return result;
}

static void print_head(const struct workload *workload, const struct result *result)
{
	printf("%zu chunk writes, %zu snapshots, %llu entries\n\n", workload->count,
	       workload->spans, result->entries);
	printf("%-10s %7s %9s %6s %7s %7s %9s %5s %6s\n", "policy", "KiB", "copies", "levels",
	       "bottom", "window", "scanned", "runs", "blocks");
	printf("%-10s %7s %9llu %6u %7s %7s %9llu %5s %6s\n", "flat log", "-", result->entries, 1,
	       "-", "-", result->flat / LOOKUPS, "-", "-");
}

static void print_row(const char *name, const struct result *result)
{
	printf("%-10s %7llu %9llu %6llu %7llu %7llu %9llu %5.1f %6.1f\n", name, result->sectors / 2,
	       result->window_entries + result->open_entries, result->levels,
	       result->bottom_entries / (result->bottom_windows ?: 1),
	       result->window_entries / (result->windows ?: 1), result->scanned / LOOKUPS,
	       (double)result->runs / LOOKUPS, (double)result->blocks / LOOKUPS);
}

int main(int argc, char **argv)
{
	static const struct option options[] = {
		{ "seed", required_argument, NULL, 's' },
		{ "trace", required_argument, NULL, 't' },
		{ "interval", required_argument, NULL, 'i' },
		{}
	};
	u64 seed = 1, interval = 10;
	struct workload workload;
	const char *trace = NULL;
	bool wrong = false;
	unsigned int i;
	int option;

	while ((option = getopt_long(argc, argv, "", options, NULL)) != -1) {
		if (option == 't')
			trace = optarg;
		else if (option == '?' || kstrtoull(optarg, 10, option == 's' ? &seed : &interval))
			wrong = true;
	}
	if (wrong || !interval || optind < argc) {
		fputs(usage, stderr);
		return 2;
	}

	if (trace)
		workload_read(&workload, trace, interval);
	else
		workload_skewed(&workload, seed);
	for (i = 0; i < ARRAY_SIZE(policies); i++) {
		struct result result = measure(&workload, policies[i].policy);

		if (!i)
			print_head(&workload, &result);
		print_row(policies[i].name, &result);
	}
	workload_destroy(&workload);
	return 0;
}

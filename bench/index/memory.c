// SPDX-License-Identifier: GPL-2.0-only
/*
 * The core's memory as the index grows, on a volume of 1 TiB. The writes are
 * spread evenly under three ranks, so the oldest map of the CMT covers the whole
 * volume, and lookups fill the CST.
 */

#include <stdlib.h>

#include "rig.h"

#define VOLUME_CHUNKS	BIT_ULL(28)
#define EXTENT_CHUNKS	64
#define SPAN_EXTENTS	1600
#define LOOKUPS		10000

static void write_span(struct rig *rig, u64 *seed)
{
	u64 chunks[THR_BATCH_ITEMS], span = rig->pool->counters[THR_LAST_SNAPSHOT];
	unsigned int done, i;

	rig_snapshot(rig, 1 + !(span % 10) + !(span % 100));
	for (done = 0; done < SPAN_EXTENTS * EXTENT_CHUNKS; done += THR_BATCH_ITEMS) {
		for (i = 0; i < THR_BATCH_ITEMS; i++)
			chunks[i] = i % EXTENT_CHUNKS ? chunks[i - 1] + 1 :
				    random_below(seed, VOLUME_CHUNKS - EXTENT_CHUNKS);
		rig_write(rig, chunks, THR_BATCH_ITEMS);
	}
	expect_ok(drive_work(rig->pool, THR_JOB_INDEX | THR_JOB_RECLAIM));
}

static double mib(u64 bytes)
{
	return (double)bytes / (1 << 20);
}

static void report(struct rig *rig, u64 *seed)
{
	struct thr_pool *pool = rig->pool;
	const struct thr_index_stats *stats = thr_index_stats(pool->index);
	u64 runs = stats->scan_runs, reads = rig_stats(rig)->reads;
	u64 entries = pool->counters[THR_CAPTURED], data = thr_chunks_to_sectors(pool, entries);
	unsigned int i;

	mutex_lock(&pool->lock);
	for (i = 0; i < LOOKUPS; i++) {
		u64 snapshot = 1 + random_below(seed, pool->counters[THR_LAST_SNAPSHOT]);
		u64 chunk = random_below(seed, VOLUME_CHUNKS);
		struct thr_source source;

		expect_ok(thr_cst_lookup(pool, snapshot, chunk, &source));
	}
	printf("%9llu %9llu %6.1f %6.1f %6.1f %6.2f%% %7.2f%% %5.1f %5.1f\n", entries,
	       pool->counters[THR_SNAPSHOTS], mib(shim.memory - rig->batch.memory),
	       mib(shim.peak_memory - rig->batch.memory), mib(thr_pool_memory(pool)),
	       100.0 * thr_index_sectors(pool) / data, 100.0 * (thr_space_used(pool) - data) / data,
	       (double)(stats->scan_runs - runs) / LOOKUPS,
	       (double)(rig_stats(rig)->reads - reads) / LOOKUPS);
	fflush(stdout);
	mutex_unlock(&pool->lock);
}

int main(int argc, char **argv)
{
	u64 seed = 1, entries, next = 1000000;
	struct rig rig;

	if (argc != 2 || kstrtoull(argv[1], 10, &entries) || !entries || entries > 10000000000ULL) {
		fputs("Usage: memory ENTRIES\n\nENTRIES is from 1 to 10000000000.\n", stderr);
		return 2;
	}
	rig_init(&rig, VOLUME_CHUNKS, entries * THR_BLOCK_SECTORS * 11 / 10 + 1024 * MIB);
	rig.disks[0]->metadata_only = true;
	expect_ok(rig_open(&rig));
	printf("%.1f MiB when empty\n\n", mib(shim.memory - rig.batch.memory));
	printf("%9s %9s %6s %6s %6s %7s %8s %5s %5s\n", "entries", "snapshots", "MiB", "peak",
	       "status", "index", "metadata", "runs", "reads");

	for (; rig.pool->counters[THR_CAPTURED] < entries; next *= 10) {
		while (rig.pool->counters[THR_CAPTURED] < min(next, entries))
			write_span(&rig, &seed);
		report(&rig, &seed);
	}
	rig_reopen(&rig, true);
	printf("\nactivation read %llu KiB\n", rig_stats(&rig)->read_sectors / 2);
	rig_destroy(&rig);
	return 0;
}

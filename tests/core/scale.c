// SPDX-License-Identifier: GPL-2.0-only
/* Costs that must not grow with history. They are counted, never timed. */

#include <stdlib.h>

#include "rig.h"

static void write_randomly(struct rig *rig, u64 *seed, u64 first, u64 chunks, unsigned int count)
{
	u64 batch[64];
	unsigned int step, i;

	for (; count; count -= step) {
		step = min_t(unsigned int, count, ARRAY_SIZE(batch));
		for (i = 0; i < step; i++)
			batch[i] = first + random_below(seed, chunks);
		rig_write(rig, batch, step);
	}
}

static void write_range(struct rig *rig, u64 first, unsigned int count)
{
	u64 *chunks = must_alloc(count, sizeof(*chunks));
	unsigned int i;

	for (i = 0; i < count; i++)
		chunks[i] = first + i;
	rig_write(rig, chunks, count);
	free(chunks);
}

static u64 moved_sectors(struct rig *rig)
{
	return rig_stats(rig)->read_sectors + rig_stats(rig)->written_sectors;
}

static u64 captured_sectors(struct rig *rig)
{
	return thr_chunks_to_sectors(rig->pool, rig->pool->counters[THR_CAPTURED]);
}

/* Sums over a stretch of the churn. */
struct costs {
	u64 spans, used, memory, moved, lookups;
};

struct churn {
	struct rig rig;
	u64 seed;
	u64 live[12];
};

/* Replaces snapshots in any order, until it has captured up to @goal sectors. */
static struct costs churn_until(struct churn *churn, u64 goal)
{
	struct rig *rig = &churn->rig;
	u64 moved = moved_sectors(rig), lookups = rig_stats(rig)->lookups;
	u64 captured = captured_sectors(rig);
	struct costs costs = {};

	for (; captured_sectors(rig) < goal; costs.spans++) {
		u64 *slot = &churn->live[random_below(&churn->seed, ARRAY_SIZE(churn->live))];

		if (*slot)
			rig_delete(rig, *slot);
		*slot = rig_snapshot(rig, 1 + random_below(&churn->seed, 3));
		write_randomly(rig, &churn->seed, 0, 512, 256);
		expect_ok(drive_work(rig->pool, THR_JOB_ALL & ~THR_JOB_TIGHTEN));
		costs.used += rig_figure(rig, thr_space_used);
		costs.memory += shim.memory;
	}
	captured = captured_sectors(rig) - captured;
	costs.used /= costs.spans;
	costs.memory /= costs.spans;
	costs.moved = (moved_sectors(rig) - moved) * 1000 / captured;
	costs.lookups = (rig_stats(rig)->lookups - lookups) * 1000 / captured;
	return costs;
}

static void churn_does_not_drift(void)
{
	const u64 size = 48 * MIB;
	struct churn churn = { .seed = 1 };
	struct rig *rig = &churn.rig;
	struct costs early, late;
	unsigned int i;
	u64 empty;

	rig_init(rig, 512, size);
	expect_ok(rig_open(rig));
	empty = rig_figure(rig, thr_space_used);
	churn_until(&churn, 5 * size);
	early = churn_until(&churn, 25 * size);
	churn_until(&churn, 80 * size);
	late = churn_until(&churn, 100 * size);
	tap_note("early and late: %llu and %llu sectors used, %llu and %llu bytes of memory",
		 early.used, late.used, early.memory, late.memory);
	tap_note("for 1000 sectors captured: %llu and %llu moved, %llu and %llu lookups",
		 early.moved, late.moved, early.lookups, late.lookups);
	expect_within(late.used, 1, early.used * 105 / 100);
	expect_within(late.memory, 1, early.memory * 101 / 100);
	expect_within(late.moved, 1, early.moved * 105 / 100);
	expect_within(late.lookups, 1, early.lookups * 110 / 100);
	expect_equal(rig->pool->counters[THR_EVICTED], 0);

	expect_ok(drive_settle(rig->pool));
	expect_within(rig_figure(rig, thr_space_used), drive_live_sectors(rig->pool),
		      drive_live_sectors(rig->pool) * 110 / 100 + 3 * MIB);
	for (i = 0; i < ARRAY_SIZE(churn.live); i++)
		rig_delete(rig, churn.live[i]);
	expect_ok(drive_settle(rig->pool));
	expect_equal(rig_figure(rig, thr_space_used), empty);
	rig_destroy(rig);
}

/* Each span adds chunks that the first snapshot inherits, and rewrites some that die. */
static u64 inherit(struct rig *rig, unsigned int spans, unsigned int rank)
{
	u64 before = rig_stats(rig)->lookups;

	while (spans--) {
		u64 id = rig_snapshot(rig, rank);

		write_range(rig, 0, 4);
		write_range(rig, id * 16, 16);
		if (id > 3)
			rig_delete(rig, id - 2);
		expect_ok(drive_work(rig->pool, THR_JOB_ALL & ~THR_JOB_TIGHTEN));
	}
	return rig_stats(rig)->lookups - before;
}

static void inheriting_is_not_quadratic(void)
{
	unsigned int rank;

	for (rank = 1; rank <= 2; rank++) {
		u64 early, late;
		struct rig rig;

		rig_init(&rig, 1 << 20, 4096 * MIB);
		rig.disks[0]->metadata_only = true;
		/* Small, so that both figures average over many windows on each level. */
		rig.config.windows = (struct thr_window_policy){ 64, 256, 3, 180 };
		expect_ok(rig_open(&rig));
		inherit(&rig, 1, rank);
		inherit(&rig, 2000, 1);
		early = inherit(&rig, 2000, 1) / 2000;
		inherit(&rig, 10000, 1);
		late = inherit(&rig, 4000, 1) / 4000;
		tap_note("heir of rank %u: %llu lookups a span at span 3000, %llu at 16000", rank,
			 early, late);
		/* Quadratic would be five times. The index and the tree do get deeper. */
		expect_within(late, 1, 2 * early);
		rig_destroy(&rig);
	}
}

static void expiry_by_rank_copies_nothing(void)
{
	const unsigned int spans = 64;
	u64 seed = 1, used, moved, id;
	struct rig rig;

	rig_init(&rig, 4096, 1024 * MIB);
	expect_ok(rig_open(&rig));
	for (id = 0; id < spans; id++) {
		rig_snapshot(&rig, 1 + !(id % 4) + !(id % 16));
		write_randomly(&rig, &seed, 0, 4096, 2048);
	}
	expect_ok(drive_settle(rig.pool));
	rig_reopen(&rig, true);

	used = rig_figure(&rig, thr_space_used);
	moved = moved_sectors(&rig);
	for (id = 0; id < spans; id++)
		if (id % 4)
			rig_delete(&rig, id + 1);
	for (id = 0; id < spans; id += 4)
		if (id % 16)
			rig_delete(&rig, id + 1);
	expect_ok(drive_settle(rig.pool));
	used -= rig_figure(&rig, thr_space_used);
	moved = moved_sectors(&rig) - moved;
	tap_note("moved %llu sectors to free %llu", moved, used);
	expect_within(moved, 1, used * 3 / 100);
	rig_destroy(&rig);
}

static void the_index_is_small_and_shrinks(void)
{
	const unsigned int spans = 64;
	u64 seed = 1, data, index, metadata, id;
	struct rig rig;

	rig_init(&rig, 1 << 24, 2048 * MIB);
	rig.disks[0]->metadata_only = true;
	expect_ok(rig_open(&rig));
	for (id = 0; id < spans; id++) {
		rig_snapshot(&rig, 1);
		write_randomly(&rig, &seed, 0, 1 << 14, 3000);
		write_randomly(&rig, &seed, 0, 1 << 24, 1000);
		expect_ok(drive_work(rig.pool, THR_JOB_INDEX | THR_JOB_RECLAIM));
	}
	expect_ok(drive_settle(rig.pool));
	data = drive_live_sectors(rig.pool);
	index = rig_figure(&rig, thr_index_sectors);
	metadata = rig_figure(&rig, thr_space_used) - data;
	tap_note("%llu sectors of data, %llu of index, %llu of all metadata", data, index,
		 metadata);
	expect_within(index, 1, data / 50);
	expect_within(metadata, 1, data / 50);

	for (id = 1; id <= spans; id++) {
		rig_delete(&rig, id);
		/* Not a full settling, since this disk has no data to repack. */
		expect_ok(drive_work(rig.pool, THR_JOB_INDEX | THR_JOB_RECLAIM));
		data = drive_live_sectors(rig.pool);
		expect_within(rig_figure(&rig, thr_index_sectors), 0, data / 50);
	}
	expect_equal(rig_figure(&rig, thr_index_entries), 0);
	rig_destroy(&rig);
}

/* The disk's work for 1000 snapshots with a write after each. */
static struct thr_disk_stats take_thousand(struct rig *rig, u64 *seed)
{
	struct thr_disk_stats before = *rig_stats(rig), after;
	unsigned int i;

	for (i = 0; i < 1000; i++) {
		rig_snapshot(rig, 1 + i % 3);
		write_randomly(rig, seed, 0, 1024, 1);
	}
	expect_ok(drive_work(rig->pool, THR_JOB_INDEX | THR_JOB_RECLAIM));
	after = *rig_stats(rig);
	after.flushes -= before.flushes;
	after.written_sectors -= before.written_sectors;
	after.lookups -= before.lookups;
	return after;
}

static void a_million_snapshots(void)
{
	struct thr_disk_stats early, late;
	struct thr_snapshot snapshot;
	struct thr_entry entry;
	u64 seed = 1, memory;
	struct rig rig;

	rig_init(&rig, 1ULL << 32, 8192 * MIB);
	rig.disks[0]->metadata_only = true;
	expect_ok(rig_open(&rig));
	take_thousand(&rig, &seed);
	early = take_thousand(&rig, &seed);
	memory = shim.memory;
	do {
		late = take_thousand(&rig, &seed);
	} while (rig.pool->counters[THR_SNAPSHOTS] < 1000000);
	tap_note("second and last thousand: %llu and %llu flushes, %llu and %llu sectors written",
		 early.flushes, late.flushes, early.written_sectors, late.written_sectors);
	expect_within(late.flushes, 1, early.flushes * 105 / 100);
	expect_within(late.written_sectors, 1, early.written_sectors * 110 / 100);
	expect_within(late.lookups, 1, early.lookups * 3);
	expect_within(shim.memory, 1, memory + (1 << 20));

	rig_reopen(&rig, true);
	tap_note("activation read %llu sectors", rig_stats(&rig)->read_sectors);
	expect_within(rig_stats(&rig)->read_sectors, 1, 8 * MIB);
	mutex_lock(&rig.pool->lock);
	expect_ok(thr_snapshot_find(rig.pool, "1000000", &snapshot));
	expect_ok(thr_index_find(rig.pool, 7, 500000, &entry));
	expect_within(entry.span, 500000, 520000);
	mutex_unlock(&rig.pool->lock);
	rig_destroy(&rig);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "churn", churn_does_not_drift },
		{ "inherit", inheriting_is_not_quadratic },
		{ "expiry", expiry_by_rank_copies_nothing },
		{ "index-size", the_index_is_small_and_shrinks },
		{ "million-snapshots", a_million_snapshots },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

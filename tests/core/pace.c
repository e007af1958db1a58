// SPDX-License-Identifier: GPL-2.0-only
/*
 * What a write waits for while the master lags, counted in cleaned chunks. The cleaner
 * runs only for a write that waits, as under a load that leaves it no time.
 */

#include "rig.h"

/* In batches: one for a debt, and two more from a batch above the limit to below it. */
#define MOST_WAIT	(3 * THR_BATCH_ITEMS)
#define LIMIT		1024
#define STRETCH		65536

static struct rig rig;
static u64 cleaned, longest_wait, longest_log;

static int count_cleaned(struct thr_backend *backend, u64 sector, unsigned int sectors,
			 const void *data)
{
	cleaned += rig.pool && rig.pool->work_lock.held ? sectors : 0;
	return 0;
}

static void set_limit(u64 chunks)
{
	expect_ok(thr_setting_set(rig.pool, "row_limit", spec_of(chunks).text));
}

/* Chunks of one sector and all zeroes, which cost next to nothing. */
static void start(enum thr_mode mode, u64 chunks, u64 limit)
{
	rig_init(&rig, 1, 1024 * MIB);
	rig.config.chunk_shift = 0;
	rig.config.sectors = chunks;
	rig.config.mode = mode;
	rig.stub = stub_master(chunks, true);
	rig.stub.write = count_cleaned;
	expect_ok(rig_open(&rig));
	set_limit(limit);
	rig_snapshot(&rig, 1);
}

static void write_range(u64 first, unsigned int chunks)
{
	static u8 zeroes[THR_BATCH_ITEMS << THR_SECTOR_SHIFT];
	struct drive_request request = { first, chunks, zeroes };
	u64 before = cleaned;

	expect_ok(drive_write(rig.pool, &rig.batch, VOLUME_VIEW, &request, 1));
	longest_wait = max(longest_wait, cleaned - before);
	longest_log = max_t(u64, longest_log, rig.pool->row.count + rig.pool->row.dead);
}

static void write_all(u64 chunks)
{
	u64 chunk;

	for (chunk = 0; chunk < chunks; chunk += THR_BATCH_ITEMS)
		write_range(chunk, THR_BATCH_ITEMS);
}

static void finish(u64 writes)
{
	tap_note("%llu writes: the longest waited for %llu chunks, and the log reached %llu",
		 writes, longest_wait, longest_log);
	expect_within(longest_wait, 1, MOST_WAIT);
	rig_destroy(&rig);
}

static void write_behind_a_restore(unsigned int writes_per_snapshot)
{
	const u64 chunks = 3 * STRETCH;
	u64 undo, writes, seed = 1;

	start(THR_MODE_COW, chunks, LIMIT);
	write_all(chunks);
	expect_ok(thr_snapshot_restore(rig.pool, "1", &undo));
	for (writes = 1; rig.pool->row.nr_restores || rig.pool->row.count > LIMIT; writes++) {
		expect(writes < chunks);
		write_range(random_below(&seed, chunks - 8), 8);
		if (!(writes % writes_per_snapshot))
			rig_snapshot(&rig, 1);
		/* In this mode, writes cease to wait once the cleaner is in their span. */
		if (!rig.pool->cmt.behind)
			break;
	}
	expect_within(longest_log, LIMIT + 1, LIMIT + STRETCH);
	finish(writes);
}

static void behind_a_restore(void)
{
	write_behind_a_restore(UINT_MAX);
}

static void behind_a_restore_and_snapshots(void)
{
	write_behind_a_restore(500);
}

static void lowered_limit(void)
{
	const u64 pending = 16 * LIMIT;
	u64 writes;

	start(THR_MODE_ROW, 3 * pending, pending);
	write_all(pending);
	expect_equal(rig.pool->row.count, pending);
	set_limit(LIMIT);
	for (writes = 0; rig.pool->row.count > LIMIT; writes++) {
		expect(writes < pending);
		write_range(pending + writes, 1);
	}
	expect_within(longest_log, pending, pending + 1);
	finish(writes);
}

/* Each write goes to the chunk that the cleaner would reach last. */
static void drain_under_rewrites(void)
{
	const u64 pending = 16 * LIMIT;
	struct list_head *log;
	u64 writes;

	start(THR_MODE_ROW, pending, pending);
	log = &rig.pool->row.log;
	write_all(pending);
	thr_row_drain_begin(rig.pool);
	for (writes = 0; !thr_master_is_complete(rig.pool); writes++) {
		expect(writes < pending);
		write_range(list_last_entry(log, struct thr_redirect, list)->chunk, 1);
	}
	thr_row_drain_end(rig.pool);
	finish(writes);
}

/* Live or dead. */
static u64 log_slots(struct thr_pool *pool)
{
	struct thr_segment segment = {};
	u64 slots = 0;

	while (!thr_segment_next(pool, THR_REGION_REDIRECT, segment.id + 1, &segment))
		slots += segment.slots;
	return slots;
}

/* A few redirects that stay would each keep a segment of dead ones. */
static void dead_redirects(void)
{
	u64 writes;

	start(THR_MODE_ROW, LIMIT, LIMIT);
	for (writes = 0; writes < 16 * LIMIT; writes++) {
		write_range(writes % 128 ? 0 : 1 + writes / 128, 1);
		expect_within(rig_figure(&rig, log_slots), 0, LIMIT + 2 * THR_SLOTS);
	}
	finish(writes);
}

static bool refuse_memory(gfp_t flags)
{
	/* Reclaim may be waiting for this write, so none may wait for reclaim. */
	expect(!(flags & GFP_NOIO) || flags & __GFP_NORETRY);
	return true;
}

/* Each chunk gets the byte @value. */
static void write_starved(u64 chunks, u8 value)
{
	static u8 data[64 * THR_BLOCK_SIZE];
	struct drive_request request = { 0, 64 * THR_BLOCK_SECTORS, data };
	void *found;

	memset(data, value, sizeof(data));
	shim.allocation_fails = refuse_memory;
	for (; request.sector < chunks * THR_BLOCK_SECTORS; request.sector += request.sectors) {
		expect_ok(drive_write(rig.pool, &rig.batch, VOLUME_VIEW, &request, 1));
		expect_ok(thr_view_read(rig.pool, &rig.batch, VOLUME_VIEW, request.sector,
					request.sectors, &found));
		expect_ok(memcmp(found, data, sizeof(data)));
	}
	shim.allocation_fails = NULL;
}

static void no_memory(void)
{
	const u64 chunks = 3 * THR_BATCH_ITEMS;
	enum thr_mode mode;
	u64 undo;

	for (mode = THR_MODE_COW; mode <= THR_MODE_AUTO; mode++) {
		struct ramdisk *master = ramdisk_create("master", chunks * THR_BLOCK_SECTORS, 512);

		rig_init(&rig, chunks, 128 * MIB);
		rig.master = &master->backend;
		rig.config.mode = mode;
		expect_ok(rig_open(&rig));
		rig_snapshot(&rig, 1);
		write_starved(chunks, 1);
		write_starved(chunks, 2);
		rig_snapshot(&rig, 1);
		write_starved(chunks, 3);
		expect_ok(thr_snapshot_restore(rig.pool, "2", &undo));
		write_starved(chunks, 4);
		rig_destroy(&rig);
		ramdisk_destroy(master);
	}
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "behind-a-restore", behind_a_restore },
		{ "behind-a-restore-and-snapshots", behind_a_restore_and_snapshots },
		{ "lowered-limit", lowered_limit },
		{ "drain-under-rewrites", drain_under_rewrites },
		{ "dead-redirects", dead_redirects },
		{ "no-memory", no_memory },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

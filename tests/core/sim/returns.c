// SPDX-License-Identifier: GPL-2.0-only
/* Returns of a failed pool that no small history reaches, set up by hand. */

#include "bypass.h"
#include "check.h"
#include "world.h"

/* More than a block of the journal holds. */
#define RECORD_CHUNKS	100
#define FORKS		32

/* Their entries take several times the pool. */
#define MANY_CHUNKS	BIT_ULL(20)

static struct thr_pool *hand_over(struct rig *rig)
{
	struct thr_config config = rig->config;
	struct thr_pool *fresh;

	config.bypassed = rig->pool->trail;
	fresh = thr_pool_create(&config);
	expect_ok(thr_pool_examine(fresh, rig->pool));
	expect_ok(thr_bypass_hand_over(rig->pool, fresh));
	expect_ok(thr_bypass_open(rig->pool, fresh));
	return fresh;
}

static void put_in_place(struct rig *rig, struct thr_pool *fresh)
{
	expect_ok(thr_bypass_end(fresh, rig->pool->trail, rig->config.outages));
	thr_pool_destroy(rig->pool);
	rig->pool = fresh;
}

static bool fail_flushes(void *context, const struct transfer *transfer)
{
	return transfer->direction == THR_FLUSH;
}

/* A write with FUA. */
static void fail_in_the_flush(struct rig *rig, const struct drive_request *request)
{
	mutex_lock(&rig->pool->lock);
	thr_write_begin(rig->pool, &rig->batch, VOLUME_VIEW);
	expect_ok(thr_write_plan(rig->pool, &rig->batch, request->sector, request->sectors));
	thr_write_claim(rig->pool, &rig->batch);
	mutex_unlock(&rig->pool->lock);
	thr_write_read(rig->pool, &rig->batch);
	drive_fill(rig->pool, &rig->batch, request);
	rig->disks[0]->hook = fail_flushes;
	expect_equal(thr_write_commit(rig->pool, &rig->batch, true), -EIO);
	thr_write_end(rig->pool, &rig->batch);
}

/* Each record is there as a whole or not at all. */
static bool crash_in_the_mend(void *context, const struct transfer *transfer)
{
	const struct rig *rig = context;
	u64 seed = 1;
	unsigned int i;

	for (i = 0; i < FORKS && transfer->done && transfer->direction == THR_WRITE; i++) {
		struct rig fork = *rig;

		fork.disks[0] = ramdisk_fork(transfer->disk, i % FATES, &seed);
		expect_ok(rig_open(&fork));
		expect_equal(fork.pool->regions[THR_REGION_REDIRECT].open.slots % RECORD_CHUNKS, 0);
		rig_destroy(&fork);
	}
	return false;
}

/* Half of a long record was acknowledged, and the disk has all of it. */
void mend_a_long_record(void)
{
	static u8 data[RECORD_CHUNKS * THR_BLOCK_SIZE];
	struct drive_request request = { 0, RECORD_CHUNKS * THR_BLOCK_SECTORS, data };
	struct ramdisk *disk;
	struct rig rig;
	u64 seed = 1;

	shim.log = tap_hold_log;
	rig_init(&rig, 2 * RECORD_CHUNKS, 16 * MIB);
	disk = rig.disks[0];
	disk->volatile_cache = true;
	disk->backend.sector_size = THR_BLOCK_SIZE;
	rig.config.mode = THR_MODE_ROW;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	expect_ok(drive_write(rig.pool, &rig.batch, VOLUME_VIEW, &request, 1));

	request.sector = request.sectors;
	fail_in_the_flush(&rig, &request);
	ramdisk_cut(disk, FATE_KEPT, &seed);

	disk->hook = crash_in_the_mend;
	disk->context = &rig;
	put_in_place(&rig, hand_over(&rig));
	expect_equal(rig.pool->row.count, RECORD_CHUNKS);
	expect_equal(rig.pool->journal.dropped, 0);
	rig_destroy(&rig);
}

/* The first record of redirects fails in its flush, and may be on disk. */
void first_redirect_in_doubt(void)
{
	static u8 data[THR_BLOCK_SIZE] = { 1 };
	struct drive_request request = { 0, THR_BLOCK_SECTORS, data };
	struct rig rig;

	shim.log = tap_hold_log;
	rig_init(&rig, RECORD_CHUNKS, 8 * MIB);
	rig.config.mode = THR_MODE_ROW;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	fail_in_the_flush(&rig, &request);
	expect(!thr_bypass_is_possible(rig.pool));
	rig_destroy(&rig);
}

static bool fail_written(void *context, const struct transfer *transfer)
{
	return transfer->direction == THR_WRITE && transfer->done;
}

/* After a crash it would be carried out, over all that was written without the pool. */
void restore_in_doubt(void)
{
	struct rig rig;
	u64 undo;

	shim.log = tap_hold_log;
	rig_init(&rig, RECORD_CHUNKS, 8 * MIB);
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	rig.disks[0]->hook = fail_written;
	expect_equal(thr_snapshot_restore(rig.pool, "1", &undo), -EIO);
	expect(!thr_bypass_is_possible(rig.pool));

	rig.disks[0]->hook = NULL;
	put_in_place(&rig, hand_over(&rig));
	expect_equal(rig.pool->counters[THR_LAST_SNAPSHOT], 1);
	rig_destroy(&rig);
}

/* The device counts as empty afterwards only if it is. */
void fail_in_an_evacuation(void)
{
	struct rig rig;

	shim.log = tap_hold_log;
	rig_init(&rig, RECORD_CHUNKS, 8 * MIB);
	rig.disks[1] = ramdisk_create("other", 16 * MIB, 512);
	rig.config.nr_disks = 2;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	expect_ok(thr_evacuate_begin(rig.pool, rig.config.disks[0]));
	thr_pool_fail(rig.pool, -EIO, "testing");
	put_in_place(&rig, hand_over(&rig));
	expect_equal(thr_evacuate_result(rig.pool, rig.config.disks[0]), -EIO);

	expect_ok(thr_evacuate_begin(rig.pool, rig.config.disks[0]));
	expect_ok(drive_settle(rig.pool));
	thr_pool_fail(rig.pool, -EIO, "testing");
	put_in_place(&rig, hand_over(&rig));
	expect_ok(thr_evacuate_result(rig.pool, rig.config.disks[0]));
	rig_destroy(&rig);
	ramdisk_destroy(rig.disks[1]);
}

static void write_sector(struct rig *rig, u64 sector, u32 stamp)
{
	u64 data[BYTES(1) / sizeof(u64)];
	struct drive_request request = { sector, 1, data };

	stamp_fill(data, sector, 1, stamp);
	expect_ok(drive_write(rig->pool, &rig->batch, VOLUME_VIEW, &request, 1));
}

static int read_sector(struct rig *rig, u64 snapshot, u64 sector)
{
	void *data;

	return thr_view_read(rig->pool, &rig->batch, (struct thr_view){ snapshot }, sector, 1,
			     &data) ?: (int)stamp_of(data, sector);
}

/* Sector 0 was captured in time, and the last one of each mark overwritten without the pool. */
static void verify_losses(struct rig *rig, u64 step)
{
	struct thr_check check = {};
	u64 sector;

	expect_equal(read_sector(rig, 1, 0), STAMP_ZERO);
	expect_equal(read_sector(rig, THR_VOLUME, 0), 2);
	for (sector = step - 1; sector < MANY_CHUNKS; sector += 61 * step) {
		expect_equal(read_sector(rig, 1, sector), -EIO);
		expect_equal(read_sector(rig, THR_VOLUME, sector), 4);
	}
	thr_check(rig->pool, &check);
	expect_equal(check.faults, 0);
}

static bool crash_in_the_end(void *context, const struct transfer *transfer)
{
	struct rig fork = *(struct rig *)context;
	static u64 seed = 1;

	if (!transfer->done || transfer->direction != THR_WRITE)
		return false;
	fork.disks[0] = ramdisk_fork(transfer->disk, random_below(&seed, FATES), &seed);
	expect_ok(rig_open(&fork));
	verify_losses(&fork, MANY_CHUNKS / THR_TRAIL_LEAST_BITS);
	rig_destroy(&fork);
	events[EVENT_CRASH]++;
	return false;
}

/* The pool comes back all the same, and can be emptied. */
void no_room_for_the_trail(void)
{
	struct ramdisk *master = ramdisk_create("master", MANY_CHUNKS, 512);
	const u64 step = MANY_CHUNKS / THR_TRAIL_LEAST_BITS;
	struct thr_trail trail;
	struct thr_pool *fresh;
	struct rig rig;
	u64 sector;

	shim.log = tap_hold_log;
	rig_init(&rig, 1, 8 * MIB);
	rig.master = &master->backend;
	rig.config.no_master = false;
	rig.config.chunk_shift = 0;
	rig.config.sectors = MANY_CHUNKS;
	rig.disks[0]->volatile_cache = true;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	write_sector(&rig, 0, 2);

	thr_pool_fail(rig.pool, -EIO, "testing");
	expect(thr_bypass_is_possible(rig.pool));
	thr_trail_init(&trail, MANY_CHUNKS, 0);
	expect_equal(BIT(trail.shift), step);
	rig.config.outages = 1;
	thr_bypass_begin(rig.pool, &trail);
	for (sector = step - 1; sector < MANY_CHUNKS; sector += step)
		write_sector(&rig, sector, 4);

	fresh = hand_over(&rig);
	expect_ok(thr_bypass_catch_up(fresh, &trail));
	rig.disks[0]->hook = crash_in_the_end;
	rig.disks[0]->context = &rig;
	put_in_place(&rig, fresh);
	rig.disks[0]->hook = NULL;
	thr_trail_destroy(&trail);
	tap_note("%llu losses recorded, %llu crash states", fresh->counters[THR_CAPTURED] - 1,
		 events[EVENT_CRASH]);
	expect_equal(fresh->seals.doubted, 1);
	verify_losses(&rig, step);

	/* This one owes a capture, for which the snapshot has to go. */
	write_sector(&rig, MANY_CHUNKS - 2, 6);
	expect_equal(fresh->counters[THR_EVICTED], 1);
	expect_ok(drive_settle(fresh));
	expect_equal(rig_figure(&rig, thr_space_used), 0);
	rig_destroy(&rig);
	ramdisk_destroy(master);
}

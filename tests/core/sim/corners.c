// SPDX-License-Identifier: GPL-2.0-only
/* Crashes and races that take too many coincidences for a random history, set up by hand. */

#include "world.h"

#define CHUNKS	THR_SLOTS
#define TEARS	64

static void fill_first_disk(struct thr_pool *pool)
{
	unsigned int blocks = THR_ZONE_BLOCKS;
	u64 address;

	do {
		expect_ok(thr_space_alloc(pool, THR_USE_APPEND, blocks, &blocks, &address));
	} while (!thr_address_device(address));
}

/* The checkpoint has no metadata of its own to flush on that disk. */
void repack_to_a_quiet_disk(void)
{
	u64 chunks[CHUNKS], seed = 1;
	struct thr_segment segment;
	struct thr_pool *pool;
	struct rig rig;
	unsigned int i;
	void *data;

	rig_init(&rig, CHUNKS, 8 * MIB);
	rig.disks[1] = ramdisk_create("quiet", 16 * MIB, 512);
	rig.disks[1]->volatile_cache = true;
	rig.config.nr_disks = 2;
	expect_ok(rig_open(&rig));
	pool = rig.pool;
	rig_snapshot(&rig, 1);
	for (i = 0; i < CHUNKS; i++)
		chunks[i] = i;
	rig_write(&rig, chunks, CHUNKS);
	expect_ok(drive_settle(pool));

	mutex_lock(&pool->work_lock);
	thr_pool_lock_all(pool);
	fill_first_disk(pool);
	expect_ok(thr_segment_next(pool, 1, 0, &segment));
	expect_ok(thr_repack_move(pool, &segment, false));
	expect_ok(thr_segment_get(pool, segment.id, &segment));
	expect_equal(thr_address_device(segment.start), 1);
	expect_ok(thr_pool_checkpoint(pool));
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);

	ramdisk_cut(rig.disks[1], FATE_LOST, &seed);
	rig_reopen(&rig, false);
	expect_ok(thr_view_read(rig.pool, &rig.batch, (struct thr_view){ 1 }, 0,
				CHUNKS * THR_BLOCK_SECTORS, &data));
	rig_destroy(&rig);
	ramdisk_destroy(rig.disks[1]);
}

static bool die_in_the_superblock(void *context, const struct transfer *transfer)
{
	return transfer->done && transfer->direction == THR_WRITE &&
	       transfer->sector < THR_JOURNAL_START << THR_BLOCK_SHIFT;
}

static bool tear_and_open(void *context, const struct transfer *transfer)
{
	const struct rig *rig = context;
	u64 seed = 1;
	unsigned int i;

	for (i = 0; i < TEARS && transfer->done && transfer->direction == THR_WRITE; i++) {
		struct rig fork = *rig;

		fork.disks[0] = ramdisk_fork(transfer->disk, FATE_TORN, &seed);
		expect_ok(rig_open(&fork));
		rig_destroy(&fork);
	}
	return false;
}

/*
 * The host dies with one superblock in the disk's cache. The next activation
 * drops the snapshots, so the other superblock is the first thing that it writes.
 */
void two_superblocks_in_the_cache(void)
{
	struct ramdisk *disk;
	u64 chunk = 0;
	struct rig rig;

	shim.log = tap_hold_log;
	rig_init(&rig, CHUNKS, 8 * MIB);
	disk = rig.disks[0];
	disk->volatile_cache = true;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	/* Superblocks tear only if they differ from the old ones in more than one sector. */
	rig_reopen(&rig, true);
	rig_write(&rig, &chunk, 1);
	disk->hook = die_in_the_superblock;
	expect_equal(thr_pool_pause(rig.pool), -EIO);
	expect_equal(disk->nr_unflushed, 1);

	disk->hook = tear_and_open;
	disk->context = &rig;
	rig.config.forget = true;
	rig_reopen(&rig, false);
	rig_destroy(&rig);
}

/* Recovery must not begin by overwriting the only good one. */
void one_superblock_left(void)
{
	unsigned int copy;
	struct rig rig;

	for (copy = 0; copy < 2; copy++) {
		rig_init(&rig, CHUNKS, 8 * MIB);
		rig.disks[0]->volatile_cache = true;
		expect_ok(rig_open(&rig));
		rig_snapshot(&rig, 1);
		ramdisk_flip(rig.disks[0], THR_SUPER_BLOCK(copy) * THR_BLOCK_SIZE * 8);

		rig.disks[0]->hook = tear_and_open;
		rig.disks[0]->context = &rig;
		rig_reopen(&rig, false);
		rig_destroy(&rig);
	}
}

static bool fail_flushes(void *context, const struct transfer *transfer)
{
	return transfer->direction == THR_FLUSH;
}

/* The redirect is on disk but not in memory, and would come back over a later write. */
void redirect_in_doubt(void)
{
	static u8 data[THR_BLOCK_SIZE];
	struct drive_request request = { 0, THR_BLOCK_SECTORS, data };
	struct rig rig;

	shim.log = tap_hold_log;
	rig_init(&rig, CHUNKS, 8 * MIB);
	rig.config.mode = THR_MODE_ROW;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);

	mutex_lock(&rig.pool->lock);
	thr_write_begin(rig.pool, &rig.batch, VOLUME_VIEW);
	expect_ok(thr_write_plan(rig.pool, &rig.batch, request.sector, request.sectors));
	thr_write_claim(rig.pool, &rig.batch);
	mutex_unlock(&rig.pool->lock);
	thr_write_read(rig.pool, &rig.batch);
	drive_fill(rig.pool, &rig.batch, &request);

	rig_delete(&rig, 1);
	rig.disks[0]->hook = fail_flushes;
	expect_equal(thr_write_commit(rig.pool, &rig.batch, true), -EIO);
	thr_write_end(rig.pool, &rig.batch);
	expect(!drive_is_direct(rig.pool, &request));
	expect_equal(drive_write(rig.pool, &rig.batch, VOLUME_VIEW, &request, 1), -EIO);

	rig.disks[0]->hook = NULL;
	rig_reopen(&rig, false);
	expect_equal(rig.pool->row.count, 1);
	rig_destroy(&rig);
}

static bool clean_meanwhile(void *context, const struct transfer *transfer)
{
	struct thr_pool *pool = context;

	if (!pool->work_lock.held) {
		shim.task++;
		expect_within(thr_work_step(pool, THR_JOB_CLEAN), 0, 1);
		shim.task--;
	}
	return false;
}

/* Just before the read the cleaner brings a redirect to the master, and just after undoes it. */
void read_across_a_restore(void)
{
	struct ramdisk *master = ramdisk_create("master", CHUNKS * THR_BLOCK_SECTORS, 512);
	u64 chunk = 0, undo;
	struct rig rig;
	void *data;

	rig_init(&rig, CHUNKS, 8 * MIB);
	rig.master = &master->backend;
	rig.config.mode = THR_MODE_ROW;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	rig_write(&rig, &chunk, 1);
	expect_ok(thr_snapshot_restore(rig.pool, "1", &undo));

	master->hook = clean_meanwhile;
	master->context = rig.pool;
	expect_ok(thr_view_read(rig.pool, &rig.batch, VOLUME_VIEW, 0, THR_BLOCK_SECTORS, &data));
	expect(thr_master_is_complete(rig.pool));
	expect(!memchr_inv(data, 0, THR_BLOCK_SIZE));
	rig_destroy(&rig);
	ramdisk_destroy(master);
}

static bool watch_meanwhile(void *context, const struct transfer *transfer)
{
	struct thr_pool *pool = context;

	if (transfer->direction == THR_WRITE && !transfer->done) {
		shim.task++;
		expect_ok(thr_witnesses_watch(pool, &transfer->sector, 1));
		shim.task--;
	}
	return false;
}

/* A block becomes a witness just as the cleaner, which saw none there, writes it. */
void arm_under_the_cleaner(void)
{
	struct ramdisk *master = ramdisk_create("master", CHUNKS * THR_BLOCK_SECTORS, 512);
	u64 chunk = 1;
	struct rig rig;

	rig_init(&rig, CHUNKS, 8 * MIB);
	rig.master = &master->backend;
	rig.config.no_master = false;
	rig.config.mode = THR_MODE_ROW;
	expect_ok(rig_open(&rig));
	rig_snapshot(&rig, 1);
	rig_write(&rig, &chunk, 1);

	master->hook = watch_meanwhile;
	master->context = rig.pool;
	expect_ok(drive_work(rig.pool, THR_JOB_CLEAN));
	master->hook = NULL;
	rig_reopen(&rig, false);
	expect_equal(thr_witnesses_armed(rig.pool), 2);
	rig_destroy(&rig);
	ramdisk_destroy(master);
}

static bool fail_some_reads(void *context, const struct transfer *transfer)
{
	unsigned int *left = context;

	if (transfer->direction != THR_READ || !transfer->sector || !*left)
		return false;
	--*left;
	return true;
}

/* The disk answers all along. Only a redirect that it never gives is lost. */
void unreadable_redirect(void)
{
	unsigned int failures;
	struct rig rig;
	u64 chunk;

	shim.log = tap_hold_log;
	rig_init(&rig, CHUNKS, 8 * MIB);
	rig.config.mode = THR_MODE_ROW;
	expect_ok(rig_open(&rig));
	rig.disks[0]->hook = fail_some_reads;
	rig.disks[0]->context = &failures;
	for (chunk = 0; chunk < 2; chunk++) {
		failures = 0;
		rig_snapshot(&rig, 1);
		rig_write(&rig, &chunk, 1);
		failures = chunk ? UINT_MAX : FLAKY_FAULTS;
		thr_row_drain_begin(rig.pool);
		expect_ok(drive_work(rig.pool, THR_JOB_CLEAN));
		expect_equal(rig.pool->counters[THR_HOLES], chunk);
		thr_row_drain_end(rig.pool);
	}

	/* A drain that has nothing left to clean must not hold up the write that heals it. */
	failures = 0;
	chunk = 1;
	thr_row_drain_begin(rig.pool);
	rig_write(&rig, &chunk, 1);
	expect_ok(drive_work(rig.pool, THR_JOB_CLEAN));
	expect_equal(rig.pool->counters[THR_HOLES], 0);
	rig_destroy(&rig);
}

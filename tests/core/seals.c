// SPDX-License-Identifier: GPL-2.0-only
/* Seals and keep_master in the corners that the simulator's histories seldom or never reach. */

#include "master.h"
#include "rig.h"

#define CHUNKS		4096
#define WORDS		(THR_BLOCK_SIZE / sizeof(u64))

static struct rig rig;
static struct ramdisk *master;
static unsigned int transfers;	/* until the hooked disk goes away; 0 for never */
static bool away;
static s64 now;

static bool is_away(void *context, const struct transfer *transfer)
{
	if (transfers && !--transfers)
		away = true;
	return away;
}

static u64 *content(u64 chunk, unsigned int version)
{
	static u64 data[WORDS];
	u64 seed = chunk << 8 | version;
	unsigned int i;

	for (i = 0; i < WORDS; i++)
		data[i] = shim_random(&seed);
	return data;
}

static void write_bare(u64 chunk, unsigned int version)
{
	expect_ok(master->backend.write(&master->backend, chunk << THR_BLOCK_SHIFT,
					THR_BLOCK_SECTORS, content(chunk, version)));
}

static int write_volume(u64 chunk, unsigned int version)
{
	struct drive_request request = {
		chunk << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, content(chunk, version)
	};

	return drive_write(rig.pool, &rig.batch, VOLUME_VIEW, &request, 1);
}

/* Wrong data fails the test. */
static bool is_readable(u64 snapshot, u64 chunk, unsigned int version)
{
	void *data;

	if (thr_view_read(rig.pool, &rig.batch, (struct thr_view){ snapshot },
			  chunk << THR_BLOCK_SHIFT, 1, &data))
		return false;
	expect_ok(memcmp(data, content(chunk, version), BIT(THR_SECTOR_SHIFT)));
	return true;
}

/* What the module's worker does on an idle volume. Unlike a settling, it forces no checkpoint. */
static void idle(void)
{
	expect_ok(drive_work(rig.pool, THR_JOB_RECLAIM | THR_JOB_INDEX | THR_JOB_BULK));
	expect_ok(thr_work_rest(rig.pool));
}

static u64 backlog(void)
{
	return rig_figure(&rig, thr_reseal_backlog);
}

/* With snapshot 1, and room on the master to double. */
static void set_up(u64 sectors, enum thr_mode mode)
{
	u64 chunks = DIV_ROUND_UP(sectors, THR_BLOCK_SECTORS), chunk;

	rig_init(&rig, chunks, 64 * MIB);
	master = ramdisk_create("master", 2 * chunks << THR_BLOCK_SHIFT, 512);
	rig.master = &master->backend;
	rig.config.no_master = false;
	rig.config.sectors = sectors;
	rig.config.mode = mode;
	for (chunk = 0; chunk < chunks; chunk++)
		write_bare(chunk, 0);
	expect_ok(rig_open(&rig));
	expect_ok(thr_setting_set(rig.pool, "seal", "on"));
	rig_snapshot(&rig, 1);
}

static void tear_down(void)
{
	rig_destroy(&rig);
	ramdisk_destroy(master);
}

static void durable_when_reported(void)
{
	set_up(CHUNKS << THR_BLOCK_SHIFT, THR_MODE_COW);
	while (backlog())
		expect_equal(thr_work_step(rig.pool, THR_JOB_RECLAIM | THR_JOB_SEAL), 1);
	write_bare(1000, 1);
	rig_reopen(&rig, false);
	idle();
	expect(!is_readable(1, 1000, 0) && is_readable(1, CHUNKS - 1, 0));
	tear_down();
}

/* Returns whether the power went before it was done. */
static bool cut_keeping(unsigned int when, enum fate fate)
{
	u64 seed = when, chunk;
	bool cut;

	set_up(64 << THR_BLOCK_SHIFT, THR_MODE_ROW);
	rig.disks[0]->volatile_cache = true;
	idle();
	for (chunk = 10; chunk < 20; chunk++)
		expect_ok(write_volume(chunk, 1));
	rig_snapshot(&rig, 1);
	rig_crash(&rig);
	write_bare(0, 1);

	rig.config.keep_master = true;
	rig.disks[0]->hook = is_away;
	transfers = when;
	rig_open(&rig);
	rig_crash(&rig);
	cut = away;
	away = false;
	transfers = 0;
	ramdisk_cut(rig.disks[0], fate, &seed);

	expect_ok(rig_open(&rig));
	for (chunk = 10; chunk < 20; chunk++)
		expect(is_readable(1, chunk, 0) && is_readable(2, chunk, 1) &&
		       is_readable(THR_VOLUME, chunk, 0));
	tear_down();
	return cut;
}

static void power_cut_while_keeping(void)
{
	unsigned int when = 1;

	while (cut_keeping(when, FATE_NEWEST) && cut_keeping(when, FATE_SOME))
		when++;
	expect(when > 50);
}

static void rot_seals_of(u64 chunk)
{
	u8 block[THR_BLOCK_SIZE], seals[32];
	bool found = false;
	u64 sector = 0;
	__le32 *seal;

	mutex_lock(&rig.pool->lock);
	expect_ok(thr_seal_get(rig.pool, rig.pool->seals.table, chunk, &seal));
	memcpy(seals, seal, sizeof(seals));
	mutex_unlock(&rig.pool->lock);
	for (; sector < rig.disks[0]->capacity; sector += THR_BLOCK_SECTORS) {
		ramdisk_peek(rig.disks[0], sector, THR_BLOCK_SECTORS, block);
		if (!memmem(block, sizeof(block), seals, sizeof(seals)))
			continue;
		ramdisk_flip(rig.disks[0], (sector << THR_SECTOR_SHIFT) * 8 + 1000);
		found = true;
	}
	expect(found);
	rig_reopen(&rig, false);
}

static void damaged_table(void)
{
	set_up(CHUNKS << THR_BLOCK_SHIFT, THR_MODE_COW);
	idle();
	rot_seals_of(2000);
	write_bare(4000, 1);
	expect_ok(write_volume(2000, 1));
	rig_snapshot(&rig, 1);
	rig_delete(&rig, 1);
	idle();
	rig_reopen(&rig, true);
	idle();
	expect(!is_readable(2, 4000, 0) && is_readable(2, 3999, 0) && backlog());

	/* It gives way once the volume needs what it keeps. */
	expect_ok(thr_setting_set(rig.pool, "low_water", "100"));
	idle();
	expect(!rig.pool->settings[THR_SET_SEAL] && !thr_pool_failed(rig.pool));
	expect_equal(backlog(), CHUNKS);
	expect_equal(drive_live_sectors(rig.pool), 0);
	tear_down();
}

/* Captures of zeroes take next to no room, and each may need a record that it is lost. */
static void full_of_lost_captures(void)
{
	const u64 chunks = 200000;
	u64 chunk = 0;

	rig_init(&rig, chunks, 8 * MIB);
	expect_ok(rig_open(&rig));
	expect_ok(thr_setting_set(rig.pool, "seal", "on"));
	expect_ok(thr_setting_set(rig.pool, "on_full", "error"));
	rig_snapshot(&rig, 1);
	idle();
	rig.stub = stub_master(chunks << THR_BLOCK_SHIFT, true);
	while (!write_volume(chunk, 1))
		expect(++chunk < chunks);
	rig_snapshot(&rig, 1);
	idle();
	expect_equal(rig.pool->seals.lost, chunk);
	rig_destroy(&rig);
}

/* The base is not the last snapshot taken, so no count of captures belongs to it. */
static void past_captures_reserve_nothing(void)
{
	u64 chunk;

	set_up(CHUNKS << THR_BLOCK_SHIFT, THR_MODE_COW);
	for (chunk = 0; chunk < 1000; chunk++)
		expect_ok(write_volume(chunk, 1));
	rig_snapshot(&rig, 1);
	rig_delete(&rig, rig_snapshot(&rig, 1));
	rig_delete(&rig, 1);
	idle();
	expect_equal(rig.pool->seals.base, 2);
	expect_equal(rig_figure(&rig, thr_seals_reserve), 0);
	tear_down();
}

static bool fails_at_the_end(void *context, const struct transfer *transfer)
{
	return transfer->direction == THR_READ && transfer->sector == 504 && transfer->sectors == 8;
}

static void growth(void)
{
	set_up(508, THR_MODE_COW);
	idle();
	expect_ok(thr_keep_master(rig.pool));
	idle();
	rig_crash(&rig);

	rig.config.sectors = 1024;
	master->hook = fails_at_the_end;
	expect_equal(rig_open(&rig), -EIO);
	master->hook = NULL;
	rig_reopen(&rig, false);
	expect_ok(thr_scrub_begin(rig.pool));
	idle();
	expect(is_readable(1, 63, 0));
	expect_equal(rig.pool->counters[THR_DAMAGED], 0);
	write_bare(63, 1);
	expect(!is_readable(1, 63, 0));
	tear_down();
}

static void outage(void)
{
	set_up(CHUNKS << THR_BLOCK_SHIFT, THR_MODE_COW);
	master->hook = is_away;
	away = true;
	idle();
	expect_equal(backlog(), CHUNKS);
	away = false;
	now += THR_SEAL_RETRY;
	idle();
	expect_equal(backlog(), 0);
	tear_down();
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "durable-when-reported", durable_when_reported },
		{ "power-cut-while-keeping", power_cut_while_keeping },
		{ "damaged-table", damaged_table },
		{ "full-of-lost-captures", full_of_lost_captures },
		{ "past-captures", past_captures_reserve_nothing },
		{ "growth", growth },
		{ "outage", outage },
	};

	shim.log = tap_hold_log;
	shim.clock = &now;
	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

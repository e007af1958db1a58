// SPDX-License-Identifier: GPL-2.0-only
/*
 * Writes to the bare master of a crashed or stopped copy. A changed witness must be
 * noticed. Once it is noticed, or if all was sealed, each chunk of each snapshot is
 * right or gives an error, whatever follows; if all was sealed, only a changed one may.
 */

#include <stdlib.h>

#include "check.h"
#include "world.h"

#define MAX_TAMPERED 4

struct tampering {
	struct world *world;
	u64 chunks[MAX_TAMPERED];
	unsigned int count;
	bool sealed;			/* all was, durably */
	unsigned int transfers;		/* until the power goes; 0 for never */
	bool dark;
};

static void tamper(struct tampering *tampering, u64 sector)
{
	struct world *world = tampering->world;
	struct thr_backend *master = &world->master->backend;
	unsigned int sectors = master->sector_size >> THR_SECTOR_SHIFT;
	u64 data[THR_BLOCK_SIZE / sizeof(u64)];

	sector = round_down(sector, sectors);
	trace(world, "bare write to sector %llu", sector);
	stamp_fill(data, sector, sectors, world->model.last_stamp += 2);
	expect_ok(master->write(master, sector, sectors, data));
	expect_ok(master->flush(master));
	tampering->chunks[tampering->count++] = sector >> world->history->chunk_shift;
}

static bool was_tampered(const struct tampering *tampering, u64 chunk)
{
	unsigned int i;

	for (i = 0; i < tampering->count; i++)
		if (tampering->chunks[i] == chunk)
			return true;
	return false;
}

/* Returns whether all of it can be read. */
static bool verify_chunks(struct tampering *tampering, const struct model_snapshot *snapshot)
{
	struct world *world = tampering->world;
	struct thr_pool *pool = world->rig.pool;
	u64 end = snapshot->frozen->sectors, sector;
	bool whole = true;

	for (sector = 0; sector < end; sector += thr_chunk_sectors(pool)) {
		unsigned int sectors = min_t(u64, thr_chunk_sectors(pool), end - sector);
		void *data;

		if (!thr_view_read(pool, &world->rig.batch, (struct thr_view){ snapshot->id },
				   sector, sectors, &data)) {
			verify_data(snapshot->frozen, "after a bare write, snapshot", snapshot->id,
				    sector, sectors, data);
			continue;
		}
		if (tampering->sealed && !was_tampered(tampering, thr_chunk_of(pool, sector)) &&
		    !content_may_be_lost(snapshot->frozen, chunks_of(world, sector, 1), false))
			tap_fail("snapshot %llu has lost sector %llu, which did not change",
				 snapshot->id, sector);
		events[EVENT_LOST]++;
		whole = false;
	}
	return whole;
}

static void verify_all(struct tampering *tampering, bool scrubbed)
{
	struct world *world = tampering->world;
	unsigned int i;

	for (i = 0; i < world->model.count; i++) {
		const struct model_snapshot *snapshot = &world->model.snapshots[i];
		bool whole = verify_chunks(tampering, snapshot);

		if (scrubbed && !snapshot->overlay)
			expect_equal(is_flagged(world->rig.pool, snapshot->id), !whole);
	}
}

static bool power_goes(void *context, const struct transfer *transfer)
{
	struct tampering *tampering = context;

	if (tampering->transfers && !--tampering->transfers)
		tampering->dark = true;
	return tampering->dark;
}

static void hook_disks(struct tampering *tampering)
{
	unsigned int i;

	for (i = 0; i <= RIG_DISKS; i++) {
		(*disk_of(tampering->world, i))->hook = power_goes;
		(*disk_of(tampering->world, i))->context = tampering;
	}
}

static void cut_power(struct world *world)
{
	unsigned int i;

	rig_crash(&world->rig);
	for (i = 0; i <= RIG_DISKS; i++)
		ramdisk_cut(*disk_of(world, i), pick(world, FATES), &world->seed);
}

/* With power cuts on the way. */
static int keep_master(struct tampering *tampering)
{
	struct world *world = tampering->world;
	unsigned int cuts = pick(world, 3);
	int r;

	world->rig.config.keep_master = true;
	rig_crash(&world->rig);
	for (;; cuts--) {
		tampering->transfers = cuts ? 1 + pick(world, 200) : 0;
		r = rig_open(&world->rig);
		tampering->transfers = 0;
		if (!tampering->dark)
			return r;
		tampering->dark = false;
		cut_power(world);
	}
}

static void expect_bare(struct world *world, struct thr_view view, const void *master)
{
	struct thr_pool *pool = world->rig.pool;
	u64 chunk;

	for (chunk = 0; chunk < thr_volume_chunks(pool); chunk++) {
		u64 sector = thr_chunks_to_sectors(pool, chunk);
		unsigned int sectors = thr_chunk_length(pool, chunk);
		void *data;

		expect_ok(thr_view_read(pool, &world->rig.batch, view, sector, sectors, &data));
		expect_ok(memcmp(data, master + BYTES(sector), BYTES(sectors)));
	}
}

/* These capture what the bare writes left. A full pool or a stuck cleaner may refuse them. */
static void overwrite(struct tampering *tampering)
{
	struct world *world = tampering->world;
	struct thr_pool *pool = world->rig.pool;
	unsigned int i;

	for (i = 0; i < tampering->count; i++) {
		u64 chunk = tampering->chunks[i];
		struct drive_request request = {
			thr_chunks_to_sectors(pool, chunk), thr_chunk_length(pool, chunk),
		};

		request.data = must_alloc(request.sectors, BYTES(1));
		stamp_fill(request.data, request.sector, request.sectors,
			   world->model.last_stamp += 2);
		if (!chance(world, 4))
			drive_write(pool, &world->rig.batch, VOLUME_VIEW, &request, 1);
		free(request.data);
	}
}

static void live_on(struct tampering *tampering, const void *kept)
{
	struct world *world = tampering->world;
	struct thr_check check = {};
	u64 id = 0;

	expect_ok(thr_setting_set(world->rig.pool, "on_full", "error"));
	verify_all(tampering, false);
	if (kept) {
		expect_bare(world, VOLUME_VIEW, kept);
		if (thr_snapshot_take(world->rig.pool, 1, NULL, &id))
			id = 0;
	}
	overwrite(tampering);
	verify_all(tampering, false);
	if (chance(world, 2))
		thr_snapshot_take(world->rig.pool, 1, NULL, &(u64){ 0 });
	if (world->model.count && chance(world, 2))
		delete_snapshot(world, &world->model.snapshots[pick(world, world->model.count)]);
	drive_settle(world->rig.pool);
	if (chance(world, 2)) {
		cut_power(world);
		expect_ok(rig_open(&world->rig));
	}

	drive_work(world->rig.pool, THR_JOB_SCRUB);
	expect_ok(thr_scrub_begin(world->rig.pool));
	expect_ok(drive_work(world->rig.pool, THR_JOB_SCRUB));
	verify_all(tampering, true);
	if (id)
		expect_bare(world, (struct thr_view){ id }, kept);
	thr_check(world->rig.pool, &check);
	expect_equal(check.faults, 0);
}

/* Nothing of the seals stays behind. */
static void delete_all(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	u64 id;

	for (id = 1; id <= pool->counters[THR_LAST_SNAPSHOT]; id++)
		if (id + 8 > pool->counters[THR_LAST_SNAPSHOT] || model_find(&world->model, id))
			if (!thr_snapshot_hold(pool, spec_of(id).text, false))
				expect_ok(thr_snapshot_delete(pool, spec_of(id).text));
	expect_ok(drive_settle(pool));
	expect_equal(rig_figure(&world->rig, thr_space_used), 0);
	expect_equal(pool->seals.lost + pool->seals.doubted, 0);
}

static void follow(struct tampering *tampering, bool witnessed)
{
	struct world *world = tampering->world;
	u64 sectors = world->rig.config.sectors;
	void *master;
	int r = rig_open(&world->rig);

	if (!r && !witnessed) {
		if (tampering->sealed)
			live_on(tampering, NULL);
		return;
	}
	expect_equal(r, -ESTALE);
	events[EVENT_NOTICED]++;

	master = must_alloc(sectors, BYTES(1));
	ramdisk_peek(world->master, 0, sectors, master);
	r = keep_master(tampering);
	world->rig.config.keep_master = false;
	if (r == -ENOSPC && world->history->cramped) {
		rig_crash(&world->rig);
		world->rig.config.keep_master = true;
		world->rig.config.accept_changed_master = true;
		expect_ok(rig_open(&world->rig));
		expect_bare(world, VOLUME_VIEW, master);
	} else {
		expect_ok(r);
		live_on(tampering, master);
		delete_all(world);
	}
	free(master);
}

bool step_tamper(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	struct tampering tampering = {};
	const struct thr_witness *witness;
	bool witnessed;
	unsigned int i;

	if (world->depth || world->history->fault_odds || !stop_serving(world, "bare writes"))
		return false;
	if (pool->settings[THR_SET_SEAL] && !chance(world, 4))
		work_off(world, THR_JOB_SEAL);
	/* Turning the seals off takes effect with the next work, be that a keep. */
	tampering.sealed = pool->settings[THR_SET_SEAL] && pool->seals.base &&
			   !rig_figure(&world->rig, thr_reseal_backlog);

	tampering.world = world_fork(world, true);
	running = tampering.world;
	hook_disks(&tampering);
	/* What only a disk's cache has could still be lost, and undo the bare write's trace. */
	expect_ok(tampering.world->master->backend.flush(&tampering.world->master->backend));
	witness = &pool->witnesses.list[pick(world, pool->witnesses.count ?: 1)];
	witnessed = pool->witnesses.count && witness->sum && chance(world, 2);
	if (witnessed)
		tamper(&tampering, (witness->block << THR_BLOCK_SHIFT) + pick(world, 8));
	for (i = 1 + pick(world, MAX_TAMPERED - 1); i; i--)
		tamper(&tampering, pick(world, pool->sectors));

	follow(&tampering, witnessed);
	world_destroy(tampering.world);
	running = world;
	world->serving = true;
	return true;
}

/* The volume is quiet, as behind the module's gate. */
bool step_watch(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	unsigned int count = pick(world, 4), i;
	u64 sectors[4];

	if (!stop_serving(world, "watch"))
		return false;
	for (i = 0; i < count; i++)
		sectors[i] = pick(world, pool->sectors);
	succeeds(world, thr_witnesses_watch(pool, sectors, count));
	world->serving = true;
	return true;
}

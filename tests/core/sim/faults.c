// SPDX-License-Identifier: GPL-2.0-only
/*
 * Transfers and allocations that fail, and bits that rot. Each excuses an error
 * in the step that meets it, but never wrong data, then or later.
 */

#include "world.h"

struct world *running;

bool tolerate(struct world *world, const char *file, int line, const char *text, int value, int low,
	      int high)
{
	bool excused = world->excused || world->rot == ROT_DONE || has_failed(world) ||
		       world->rig.pool->absent;

	/* Without the pool, its faults are no longer the volume's. */
	if (excused && !is_bypassed(world) &&
	    (value == -EIO || value == -EILSEQ || value == -ENOMEM)) {
		trace(world, "%s: %s", text, strerror(-value));
		events[EVENT_ERROR]++;
		return false;
	}
	tap_compare(file, line, text, value, low, high);
	return true;
}

static bool inject(struct world *world, const char *what)
{
	trace(world, "fault: %s", what);
	events[EVENT_FAULT]++;
	world->excused = true;
	return true;
}

bool allocation_fails(gfp_t flags)
{
	struct world *world = running;

	/* Only the caches and the redirects ask like this, and they must do without. */
	if (flags & __GFP_NORETRY || !(flags & GFP_NOIO))
		return world->history->starved && chance(world, 3);
	return world->armed && chance(world, 16) && inject(world, "allocation");
}

/* Long reads are mostly of the journal, of which the start is in use. */
static void flip_bit(struct world *world, const struct transfer *transfer)
{
	u64 sectors = min(transfer->sectors, THR_BLOCK_SECTORS << pick(world, 8));
	u64 bit = pick(world, BYTES(sectors) * 8), start[BYTES(1) / sizeof(u64)];

	ramdisk_peek(transfer->disk, transfer->sector, 1, start);
	world->rot_is_data = le64_to_cpu(*start) != THR_MAGIC;
	trace(world, "rot: bit %llu from sector %llu of %s", bit, transfer->sector,
	      transfer->disk->backend.name);
	ramdisk_flip(transfer->disk, BYTES(transfer->sector) * 8 + bit);
	world->rot = ROT_DONE;
	events[EVENT_ROT]++;
}

static bool is_fast(struct world *world, const struct ramdisk *disk)
{
	unsigned int i;

	for (i = 0; i < world->rig.config.nr_disks; i++)
		if (world->rig.disks[i] == disk)
			return !test_bit(i, &world->rig.config.cold);
	return false;
}

bool transfer_fails(struct world *world, const struct transfer *transfer)
{
	static const char *const names[] = { "read", "write", "flush" };

	if (world->rot == ROT_DUE && transfer->direction == THR_READ && !transfer->done &&
	    transfer->disk != world->master && !world->reads_to_rot--)
		flip_bit(world, transfer);
	if (!world->armed || (world->history->continues && transfer->disk == world->master))
		return false;

	if (transfer->disk == world->master && world->master_faults > 1) {
		/* Twice in a step is a master that is away. A bad sector would cost a chunk. */
	} else if (transfer->disk != world->master && world->pool_faults > FLAKY_FAULTS &&
		   transfer->direction == THR_READ && !transfer->sector) {
		/* Likewise, a pool that fails this often does not answer when it is asked. */
	} else if (world->outage && transfer->disk == world->absent) {
		world->outage--;
	} else if (world->history->failing & BIT(transfer->direction) &&
		   chance(world, world->history->fault_odds)) {
		world->absent = transfer->disk;
		world->outage = chance(world, 2) ? 0 : pick(world, 2 << pick(world, 6));
	} else {
		return false;
	}
	world->master_faults += transfer->disk == world->master;
	world->pool_faults += transfer->disk != world->master;
	world->may_fail |= is_fast(world, transfer->disk);
	trace(world, "%s of sector %llu of %s", names[transfer->direction], transfer->sector,
	      transfer->disk->backend.name);
	return inject(world, transfer->done ? "after the transfer" : "in its place");
}

bool is_flagged(struct thr_pool *pool, u64 id)
{
	struct thr_snapshot snapshot;

	mutex_lock(&pool->lock);
	expect_ok(thr_snapshot_get(pool, id, &snapshot));
	mutex_unlock(&pool->lock);
	return thr_snapshot_is_damaged(pool, &snapshot);
}

/* It flags all that cannot be read, and for rot in data no others. Those can then go. */
static void scrub_and_delete(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;
	unsigned int i = model->count;

	/* Twice, as one that was under way may have passed the spot. */
	work_off(world, THR_JOB_SCRUB);
	if (!succeeds(world, thr_scrub_begin(pool)) || !work_off(world, THR_JOB_SCRUB) ||
	    pool->work.scrub.tree_is_damaged)
		return;
	thr_pool_shrink(pool, ULONG_MAX);
	while (i--) {
		bool flagged = is_flagged(pool, model->snapshots[i].id);
		bool whole = verify_snapshot(world, &model->snapshots[i], false);

		if (flagged ? whole && world->rot_is_data : !whole)
			tap_fail("snapshot %llu is wrongly %s", model->snapshots[i].id,
				 flagged ? "flagged" : "not flagged");
		events[EVENT_FLAGGED] += flagged;
	}
	if (!world->rot_is_data || !verify_volume(world, false))
		return;

	for (i = model->count; i--;)
		if (is_flagged(pool, model->snapshots[i].id))
			delete_snapshot(world, &model->snapshots[i]);
	work_off(world, THR_JOB_ALL);
	world->rot = ROT_NONE;
	verify_world(world, false);
}

static void decay(struct world *world)
{
	struct world *fork = world_fork(world, false);

	running = fork;
	fork->rot = ROT_DUE;
	fork->reads_to_rot = pick(fork, 8 << pick(fork, 4));
	if (rig_open(&fork->rig)) {
		expect_equal(fork->rot, ROT_DONE);
	} else {
		verify_world(fork, false);
		if (chance(fork, 2))
			work_off(fork, THR_JOB_ALL);
		verify_world(fork, false);
		if (fork->rot == ROT_DONE && !has_failed(fork))
			scrub_and_delete(fork);
	}
	world_destroy(fork);
	running = world;
}

/* Until the journal is sealed, rot in its last record looks like a torn write. */
bool step_rot(struct world *world)
{
	unsigned int i;

	if (world->depth || !world->history->fault_odds || world->history->continues ||
	    !stop_serving(world, "rot"))
		return false;
	if (succeeds(world, thr_work_rest(world->rig.pool)))
		for (i = 0; i < 4; i++)
			decay(world);
	world->serving = true;
	return true;
}

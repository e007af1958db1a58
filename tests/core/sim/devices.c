// SPDX-License-Identifier: GPL-2.0-only
/* The steps that change the table, empty devices, and stop and start the pool. */

#include "world.h"

static void pause_pool(struct world *world)
{
	content_begin_flush(world->model.volume);
	if (!succeeds(world, thr_pool_pause(world->rig.pool)))
		return;
	if (world->rig.pool->clean)
		content_end_flush(world->model.volume);
	else
		expect(world->excused);
	if (chance(world, 3))
		take_snapshot(world);
}

bool step_suspend(struct world *world)
{
	if (!stop_serving(world, "suspend"))
		return false;
	pause_pool(world);
	succeeds(world, thr_pool_resume(world->rig.pool));
	world->serving = true;
	return true;
}

static bool is_evacuated(struct world *world, unsigned int position)
{
	return !has_failed(world) &&
	       !thr_evacuate_result(world->rig.pool, world->rig.config.disks[position]);
}

/* Redirects and overlays need the fast tier, and any segment an extent of up to a zone. */
static bool others_have_room(struct thr_pool *pool, struct thr_disk *disk)
{
	unsigned int index = thr_space_device(pool, disk);
	const struct thr_device *device = &pool->space.devices[index];

	if (index == THR_MAX_DEVICES)
		return true;
	return thr_space_spare(pool) >> THR_BLOCK_SHIFT >=
	       device->blocks - device->first + THR_ZONE_BLOCKS;
}

bool step_evacuate(struct world *world)
{
	unsigned int position = pick(world, world->rig.config.nr_disks);
	struct thr_disk *disk = world->rig.config.disks[position];
	struct thr_pool *pool = world->rig.pool;
	bool busy = pool->work.evacuation.device;
	int r;

	if (!may_work(world))
		return false;
	trace(world, "evacuate %s", thr_disk_name(disk));
	r = thr_evacuate_begin(pool, disk);
	if (r == -ENOSPC || (r == -EBUSY && busy) || !succeeds(world, r))
		return true;
	if (chance(world, 2) || !work_off(world, THR_JOB_RECLAIM | THR_JOB_EVACUATE))
		return true;
	r = thr_evacuate_result(pool, disk);
	/* What cannot be read cannot be moved. */
	if (r == -EIO && world->history->rots && world->model.damaged)
		return true;
	if (r != -ENOSPC || (!world->history->cramped && others_have_room(pool, disk)))
		succeeds(world, r);
	return true;
}

static void swap_disks(struct rig *rig, unsigned int one, unsigned int other)
{
	bool cold = test_bit(one, &rig->config.cold);

	swap(rig->disks[one], rig->disks[other]);
	__assign_bit(one, &rig->config.cold, test_bit(other, &rig->config.cold));
	__assign_bit(other, &rig->config.cold, cold);
}

/* @empty has the positions of the evacuated disks. */
static void edit_disks(struct world *world, unsigned long empty)
{
	bool may_add = !world->history->cramped || chance(world, 6);
	struct rig *rig = &world->rig;
	struct thr_config *config = &rig->config;
	struct ramdisk *disk = rig->disks[pick(world, config->nr_disks)];
	unsigned int i = config->nr_disks;

	while (i--) {
		if (!test_bit(i, &empty) || chance(world, 4))
			continue;
		swap_disks(rig, i, --config->nr_disks);
		__clear_bit(config->nr_disks, &config->cold);
		events[EVENT_EVACUATION]++;
	}
	if (may_add && chance(world, 6))
		disk->backend.sectors = min(disk->backend.sectors + MIB, disk->capacity);
	if (may_add && config->nr_disks < RIG_DISKS && chance(world, 4)) {
		__assign_bit(config->nr_disks++, &config->cold, chance(world, 2));
		events[EVENT_DEVICE]++;
	}
	/* In any order, but a table cannot make its first device cold. */
	do {
		swap_disks(rig, 0, pick(world, config->nr_disks));
	} while (test_bit(0, &config->cold));
}

static void edit_volume(struct world *world)
{
	struct thr_config *config = &world->rig.config;
	u64 unit = world->master->backend.sector_size >> THR_SECTOR_SHIFT;
	u64 growth = round_down(pick(world, world->master->capacity - config->sectors + 1), unit);

	if (chance(world, 2))
		config->mode = pick(world, 3);
	if (growth && !world->model.change.kind && chance(world, 2)) {
		config->sectors += growth;
		model_grow(&world->model, config->sectors);
		events[EVENT_GROWTH]++;
	}
}

/* The module has the next activation forget them too, should the disks not have been told. */
static void abandon(struct world *world)
{
	trace(world, "abandon");
	world->rig.config.forget = true;
	model_drop_snapshots(&world->model);
	if (has_failed(world))
		expect_within(thr_pool_abandon(world->rig.pool), 0, 1);
	events[EVENT_ABANDON]++;
}

static bool reopen(struct world *world, bool power_cut)
{
	struct thr_config *config = &world->rig.config;
	unsigned long empty = 0;
	unsigned int i;

	if (!stop_serving(world, power_cut ? "power cut" : "reload"))
		return false;
	close_shadows(world);
	if (!power_cut)
		pause_pool(world);
	for (i = 0; i < config->nr_disks; i++)
		__assign_bit(i, &empty, is_evacuated(world, i));
	if (thr_master_is_complete(world->rig.pool) && !world->rig.pool->counters[THR_HOLES] &&
	    chance(world, 10))
		abandon(world);
	power_cut |= has_failed(world);
	events[EVENT_FAILURE] += has_failed(world);

	rig_crash(&world->rig);
	edit_volume(world);
	edit_disks(world, empty);
	trace(world, "table: %llu sectors, mode %u, %u disks, cold %#lx", config->sectors,
	      config->mode, config->nr_disks, config->cold);
	world_reopen(world, power_cut);
	world->serving = true;
	return true;
}

bool step_reload(struct world *world)
{
	return reopen(world, false);
}

bool step_power_cut(struct world *world)
{
	return reopen(world, true);
}

// SPDX-License-Identifier: GPL-2.0-only
/* Making worlds, crashing them, and letting steps intrude on each other. */

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "world.h"

#define MAX_DEPTH 3

u64 events[EVENTS];
bool verbose;

void trace(const struct world *world, const char *format, ...)
{
	va_list args;

	if (!verbose)
		return;
	printf("# %*s%.*s", 8 * world->depth, "", 2 * world->nesting, "> > > ");
	va_start(args, format);
	vprintf(format, args);
	va_end(args);
	putchar('\n');
}

static void crash(struct world *world);

static void maybe_crash(struct world *world)
{
	if (!world->crash_odds || !one_in(&world->crash_seed, world->crash_odds))
		return;
	crash(world);
	/* A fork crashes ever more rarely, or one long recovery would crowd out all else. */
	if (world->depth)
		world->crash_odds += world->crash_odds / 2 + one_in(&world->crash_seed, 4);
}

static void intrude(struct world *world)
{
	u64 odds = is_bypassed(world) ? 16 : world->history->intrusion_odds;
	unsigned int steps;

	if (!world->serving || world->rig.pool->lock.held || world->nesting == MAX_NESTING ||
	    !odds || !chance(world, odds << (3 * world->nesting)))
		return;

	events[EVENT_INTRUSION]++;
	world->nesting++;
	shim.task++;
	/* Now and then a long stall, in which space can be freed and used again. */
	steps = 1 + pick(world, world->nesting == 1 && chance(world, 4) ? 40 : 3);
	while (steps--)
		take_step(world);
	shim.task--;
	world->nesting--;
}

static bool on_transfer(void *context, const struct transfer *transfer)
{
	enum thr_direction direction = transfer->direction;
	struct world *world = context;

	/* Before a flush the most is at stake, so that gets a second crash. */
	if (direction == THR_FLUSH ? world->wrote : direction == THR_WRITE && transfer->done) {
		world->wrote = direction == THR_WRITE;
		maybe_crash(world);
	}
	intrude(world);
	return transfer_fails(world, transfer);
}

struct ramdisk **disk_of(struct world *world, unsigned int i)
{
	return i ? &world->rig.disks[i - 1] : &world->master;
}

static void attach_disks(struct world *world)
{
	unsigned int i;

	for (i = 0; i <= RIG_DISKS; i++) {
		struct ramdisk *disk = *disk_of(world, i);

		disk->volatile_cache = true;
		disk->hook = on_transfer;
		disk->context = world;
	}
	world->rig.master = &world->master->backend;
}

/* A write-back that has failed may show only now. */
static bool takes_checkpoint(struct thr_pool *pool)
{
	int r;

	thr_pool_lock_all(pool);
	r = thr_pool_checkpoint(pool);
	thr_pool_unlock_all(pool);
	return !r;
}

static void run_steps(struct world *world, unsigned int steps)
{
	unsigned int shift = world->history->chunk_shift, i;
	unsigned int least = world->history->write_chunks + 1;

	for (i = 0; i < FLIGHTS; i++)
		expect_ok(thr_batch_init(&world->flights[i].batch, shift, (least << i) << shift));
	for (i = 0; i <= MAX_NESTING; i++)
		expect_ok(thr_batch_init(&world->batches[i], shift, least << shift));

	world->serving = true;
	while (steps--) {
		world->armed = world->history->fault_odds && !world->depth;
		take_step(world);
		world->armed = false;
		/* What the step acknowledged has to hold from here on. */
		maybe_crash(world);
	}
	stop_serving(world, "end");
	if (has_failed(world) || world->rig.pool->absent)
		step_power_cut(world);
	world->serving = false;
	close_shadows(world);
	verify_world(world, false);
	if (world->may_fail && !takes_checkpoint(world->rig.pool))
		step_power_cut(world);
	world->serving = false;
	verify_structure(world);

	for (i = 0; i < FLIGHTS; i++)
		thr_batch_destroy(&world->flights[i].batch);
	for (i = 0; i <= MAX_NESTING; i++)
		thr_batch_destroy(&world->batches[i]);
}

void world_destroy(struct world *world)
{
	unsigned int i;

	rig_crash(&world->rig);
	for (i = 0; i <= RIG_DISKS; i++)
		ramdisk_destroy(*disk_of(world, i));
	model_destroy(&world->model);
	free(world);
}

/* With @whole, it has to reach its cold devices too. */
static void open_pool(struct world *world, bool whole)
{
	struct thr_config *config = &world->rig.config;

	for (;;) {
		int r;

		world->excused = false;
		world->may_fail = false;
		world->wants_room = false;
		r = rig_open(&world->rig);
		if (!r && !(whole && world->rig.pool->absent))
			break;
		if (!world->excused)
			tap_fail("the pool does not open: %s", strerror(-r));
		rig_crash(&world->rig);
		/* An opening takes too many transfers to ever miss frequent faults. */
		world->armed &= !chance(world, 4);
	}
	if (config->forget) {
		/* Ids may be skipped, but never given out twice. */
		expect(world->rig.pool->counters[THR_LAST_SNAPSHOT] >= world->model.span);
		world->model.span = world->rig.pool->counters[THR_LAST_SNAPSHOT];
		config->forget = false;
	}
}

static void recover(struct world *world)
{
	if (!world->model.master_may_lag)
		verify_master(world, true);
	open_pool(world, true);
	verify_world(world, true);
	verify_structure(world);
}

struct world *world_fork(struct world *world, bool power_cut)
{
	struct world *fork = must_alloc(1, sizeof(*fork));
	u64 *seed = &world->crash_seed;
	unsigned int i;

	fork->history = world->history;
	fork->rig.config = world->rig.config;
	fork->rig.cache_blocks = world->rig.cache_blocks;
	fork->rig.batch_sectors = world->rig.batch_sectors;
	fork->seed = shim_random(seed);
	fork->crash_seed = shim_random(seed);
	fork->depth = world->depth + 1;
	model_copy(&fork->model, &world->model);
	for (i = 0; i <= RIG_DISKS; i++) {
		struct ramdisk *disk = *disk_of(world, i);
		enum fate fate = power_cut ? random_below(seed, FATES) : FATE_KEPT;

		if (disk->nr_unflushed)
			trace(fork, "crash: of %u writes to %s, %s", disk->nr_unflushed,
			      disk->backend.name, fate_name(fate));
		*disk_of(fork, i) = ramdisk_fork(disk, fate, seed);
	}
	attach_disks(fork);
	return fork;
}

static void crash(struct world *world)
{
	struct world *fork = world_fork(world, true);
	bool may_fork = fork->depth < MAX_DEPTH;
	u64 *seed = &world->crash_seed;

	events[EVENT_CRASH]++;
	events[EVENT_RECOVERY_CRASH] += world->depth && !world->batches[0].items;
	running = fork;

	fork->crash_odds = may_fork && one_in(seed, world->history->relapse_odds);
	recover(fork);
	if (one_in(seed, 128)) {
		events[EVENT_SURVIVOR]++;
		fork->crash_odds = may_fork ? 4 : 0;
		run_steps(fork, 12);
	}
	world_destroy(fork);
	running = world;
}

void world_reopen(struct world *world, bool power_cut)
{
	unsigned int i;

	if (!power_cut) {
		open_pool(world, false);
		return;
	}
	events[EVENT_CRASH]++;
	for (i = 0; i <= RIG_DISKS; i++)
		ramdisk_cut(*disk_of(world, i), pick(world, FATES), &world->seed);
	recover(world);
}

static unsigned int pick_sector_size(struct world *world)
{
	return world->history->chunk_shift >= THR_BLOCK_SHIFT && chance(world, 3) ? 4096 : 512;
}

static void make_master(struct world *world)
{
	const struct history *history = world->history;
	unsigned int size = pick_sector_size(world);
	u64 data[BYTES(1) / sizeof(u64)], sector;

	world->master = ramdisk_create("master", history->most_sectors, size);
	for (sector = 0; sector < history->most_sectors; sector++) {
		stamp_fill(data, sector, 1, first_stamp(sector));
		expect_ok(world->master->backend.write(&world->master->backend, sector, 1, data));
	}
	world->rig.config.sectors = round_down(history->sectors, size >> THR_SECTOR_SHIFT);
}

void run_history(const struct history *history)
{
	static const char *const names[RIG_DISKS] = { "disk0", "disk1", "disk2", "disk3" };
	struct world *world = must_alloc(1, sizeof(*world));
	struct rig *rig = &world->rig;
	unsigned int i;

	running = world;
	world->history = history;
	world->seed = history->seed << 32;
	world->crash_seed = ~world->seed;
	world->crash_odds = history->crash_odds;
	make_master(world);
	for (i = 0; i < RIG_DISKS; i++) {
		rig->disks[i] = ramdisk_create(names[i], history->disk_sectors + 2 * MIB,
					       pick_sector_size(world));
		rig->disks[i]->backend.sectors = history->disk_sectors;
	}
	attach_disks(world);

	rig->config.nr_disks = history->disks;
	rig->config.cold = history->cold;
	rig->config.chunk_shift = history->chunk_shift;
	rig->config.mode = pick(world, 3);
	/* Each window takes a block, and the reserve has to hold those of one batch. */
	rig->config.windows.min = max(2U, history->write_chunks / 8) << pick(world, 3);
	rig->config.windows.max = rig->config.windows.min << pick(world, 5);
	rig->config.windows.growth = pick(world, 3);
	rig->config.windows.ratio = chance(world, 4) ? 0 : 180;
	rig->cache_blocks = chance(world, 4) ? 2 + pick(world, 12) : 256;
	rig->batch_sectors = 512;
	model_init(&world->model, rig->config.sectors);
	trace(world, "history %llu: %llu sectors, chunks of %u, mode %u, %u disks", history->seed,
	      rig->config.sectors, 1U << history->chunk_shift, rig->config.mode,
	      rig->config.nr_disks);

	expect_ok(rig_open(rig));
	choose_settings(world);
	run_steps(world, history->steps);
	events[EVENT_REPACK] += !!rig->pool->counters[THR_REPACKED];
	wind_up(world);
	world_destroy(world);
}

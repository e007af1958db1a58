// SPDX-License-Identifier: GPL-2.0-only
/*
 * on_failure=continue, in the order of dm-thresher-outage.c: a failed pool is perhaps
 * bypassed, and then taken back. Faults go on meanwhile, so attempts fail half way.
 */

#include "bypass.h"
#include "world.h"

/* After these the disks behave. */
#define FAULTY_ATTEMPTS 3

/* The snapshots lose what they share with the master, in all chunks that have the same mark. */
void note_bypassed_write(struct world *world, u64 sector, unsigned int sectors)
{
	unsigned int size = thr_chunk_sectors(world->rig.pool) << world->rig.pool->trail->shift;
	struct stretch chunk = chunk_at(world, thr_chunk_of(world->rig.pool,
							    round_down(sector, size)));
	u64 end = round_up(sector + sectors, size);
	struct model *model = &world->model;

	do {
		model_spoil_snapshots(model, model->bypassed, chunk);
		content_touch(model->volume, chunk, model->span);
	} while (next_chunk(&chunk, model->volume) && chunk.sector < end);
	events[EVENT_BYPASSED_WRITE]++;
}

/* Without the trail, they may lose all that they share. */
void follow_lost_trail(struct world *world)
{
	struct stretch chunk = chunk_at(world, 0);
	struct model *model = &world->model;

	do {
		model_spoil_snapshots(model, model->bypassed, chunk);
		content_touch(model->volume, chunk, model->span);
	} while (next_chunk(&chunk, model->volume));
	model->kept = true;
	model_end_bypass(model);
}

static void lose_caches(struct world *world)
{
	unsigned int i;

	for (i = 0; i < RIG_DISKS; i++)
		ramdisk_cut(world->rig.disks[i],
			    chance(world, 3) ? FATE_CACHED : pick(world, FATES), &world->seed);
}

static void bypass(struct world *world, struct thr_trail *trail)
{
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;

	/* These volumes are too short for memory to make it coarse. */
	thr_trail_init(trail, thr_volume_chunks(pool), SIZE_MAX);
	if (chance(world, 3)) {
		trail->shift = 1 + pick(world, 4);
		trail->count = ((trail->count - 1) >> trail->shift) + 1;
	}
	trace(world, "going on alone, with a shift of %u", trail->shift);
	world->rig.config.outages = pool->counters[THR_OUTAGES] + 1;
	model->bypassed = content_copy(model->volume, model->volume->sectors);
	thr_bypass_begin(pool, trail);
	events[EVENT_BYPASS]++;
}

static int open_fresh(struct world *world, struct thr_pool *fresh, unsigned long *dropped)
{
	struct thr_pool *failed = world->rig.pool;
	int r = thr_pool_examine(fresh, failed) ?: thr_bypass_hand_over(failed, fresh);

	if (r)
		return r;
	r = thr_bypass_open(failed, fresh);
	*dropped |= fresh->journal.dropped;
	/* The comparison that follows needs the cold devices too. */
	if (!r && fresh->absent)
		r = -EIO;
	return r ?: failed->trail ? thr_bypass_catch_up(fresh, failed->trail) : 0;
}

static int put_in_place(struct world *world, struct thr_pool *fresh)
{
	struct thr_trail *trail = world->rig.pool->trail;
	int r;

	stop_serving(world, "close the gate");
	r = thr_bypass_end(fresh, trail, world->rig.config.outages);
	if (r && trail)
		world->rig.config.outages++;
	return r;
}

/* Returns whether the pool is back. */
static bool attempt(struct world *world, unsigned long *dropped)
{
	struct thr_pool *failed = world->rig.pool, *fresh;
	struct thr_config config = world->rig.config;
	u64 faults = events[EVENT_FAULT];
	int r;

	trace(world, "take back");
	config.bypassed = failed->trail;
	fresh = thr_pool_create(&config);
	if (IS_ERR(fresh))
		return false;
	world->serving = failed->trail;
	r = open_fresh(world, fresh, dropped) ?: put_in_place(world, fresh);
	world->serving = false;
	if (r && events[EVENT_FAULT] == faults)
		tap_fail("the pool is not taken back: %s", strerror(-r));
	if (r)
		thr_bypass_learn(failed, fresh);
	else
		swap(world->rig.pool, fresh);
	thr_pool_destroy(fresh);
	events[r ? EVENT_SETBACK : EVENT_RETURN]++;
	return !r;
}

static void make_durable(struct content *content)
{
	content_begin_flush(content);
	content_end_flush(content);
}

/* Unlike a crash, it loses no acknowledged write without saying so. */
static void verify_return(struct world *world, unsigned long dropped)
{
	struct model *model = &world->model;
	unsigned int i;

	if (!(dropped & BIT(THR_REGION_REDIRECT)))
		make_durable(model->volume);
	for (i = 0; i < model->count; i++)
		if (model->snapshots[i].overlay && !(dropped & BIT(THR_REGION_OVERLAY)))
			make_durable(model->snapshots[i].overlay);
	events[EVENT_DROPPED] += !!dropped;

	/* Its caller has been told that it failed. */
	if (is_taking(world)) {
		model_resolve(model, false);
		events[EVENT_REFUSED_TAKE]++;
	}
	model_end_bypass(model);
	world->may_fail = false;
	world->wants_room = false;
	verify_world(world, true);
	verify_structure(world);
}

/* Returns false if the power went first. */
static bool take_back(struct world *world, struct thr_trail *trail)
{
	unsigned long dropped = 0;
	unsigned int attempts, steps;

	for (attempts = 0;; attempts++) {
		lose_caches(world);
		if (!trail->bits && chance(world, 2) && thr_bypass_is_possible(world->rig.pool))
			bypass(world, trail);
		for (steps = trail->bits ? pick(world, 8) : 0; steps; steps--)
			take_step(world);
		if (chance(world, 12))
			return false;
		world->armed &= attempts < FAULTY_ATTEMPTS && !chance(world, 4);
		if (attempt(world, &dropped))
			break;
	}
	verify_return(world, dropped);
	return true;
}

bool step_outage(struct world *world)
{
	struct thr_trail trail = {};

	if (!stop_serving(world, "outage"))
		return false;
	close_shadows(world);
	if (!take_back(world, &trail))
		step_power_cut(world);
	thr_trail_destroy(&trail);
	world->serving = true;
	return true;
}

// SPDX-License-Identifier: GPL-2.0-only
/* The choice of the next step, and the steps that act on the pool as a whole. */

#include "world.h"

static bool step_work(struct world *world)
{
	unsigned int jobs = chance(world, 2) ? THR_JOB_ALL : pick(world, THR_JOB_ALL + 1);
	unsigned int steps = 1 + pick(world, 4);

	if (!may_work(world))
		return false;
	trace(world, "work %#x", jobs);
	while (steps--)
		yields(world, thr_work_step(world->rig.pool, jobs), 0, 1);
	return true;
}

/* With a small batch, so that a bucket or a restore takes several. */
static bool step_clean(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;

	if (!may_work(world) || thr_master_is_complete(pool))
		return false;
	trace(world, "clean");
	mutex_lock(&pool->work_lock);
	yields(world, thr_clean_step(pool, &world->batches[world->nesting]), 1, 1);
	mutex_unlock(&pool->work_lock);
	return true;
}

static bool step_rest(struct world *world)
{
	if (!may_work(world))
		return false;
	trace(world, "rest");
	succeeds(world, thr_work_rest(world->rig.pool));
	return true;
}

bool work_off(struct world *world, unsigned int jobs)
{
	bool serving = world->serving;
	unsigned int steps = 0;
	int r;

	thr_work_retry(world->rig.pool);
	world->serving = false;
	while ((r = thr_work_step(world->rig.pool, jobs)) > 0)
		expect(++steps < MAX_WORK_STEPS);
	world->serving = serving;
	return succeeds(world, r);
}

static bool step_settle(struct world *world)
{
	if (!may_work(world))
		return false;
	trace(world, "settle");
	if (work_off(world, THR_JOB_ALL)) {
		events[EVENT_SEALED] += world->rig.pool->seals.frontier > 0;
		events[EVENT_PACKED] += world->rig.pool->counters[THR_PACKED_SLOTS] > 0;
		events[EVENT_COLD] += thr_space_totals(world->rig.pool, THR_DEVICE_COLD,
						       THR_DEVICE_COLD).used > 0;
	}
	return true;
}

static bool step_drain(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;

	if (world->nesting)
		return false;
	trace(world, "drain");
	pool->row.draining++;
	step_clean(world);
	step_write(world);
	land_flights(world, false);
	if (work_off(world, THR_JOB_CLEAN)) {
		expect(thr_master_is_complete(pool));
		verify_master(world, false);
	}
	pool->row.draining--;
	return true;
}

static bool step_shrink(struct world *world)
{
	trace(world, "shrink");
	thr_pool_shrink(world->rig.pool, 1 + pick(world, 16));
	return true;
}

static void set_number(struct world *world, const char *key, u64 value)
{
	trace(world, "set %s %llu", key, value);
	succeeds(world, thr_setting_set(world->rig.pool, key, spec_of(value).text));
}

static void set_word(struct world *world, const char *key, const char *word)
{
	trace(world, "set %s %s", key, word);
	succeeds(world, thr_setting_set(world->rig.pool, key, word));
}

static void change_setting(struct world *world, unsigned int which)
{
	static const char *const ranks[] = { "none", "0", "1", "2-8", "0,3", "0-8" };

	switch (which) {
	case 0:
		return set_number(world, "diff_window", pick(world, 3));
	case 1:
		return set_number(world, "checkpoint_every", 1 + pick(world, 12));
	case 2:
		return set_word(world, "cold_ranks", ranks[pick(world, ARRAY_SIZE(ranks))]);
	case 3:
		return set_word(world, "on_full", chance(world, 3) ? "error" : "evict");
	case 4:
		return set_word(world, "seal", chance(world, 3) ? "off" : "on");
	case 5:
		return set_word(world, "evict_overlays", chance(world, 3) ? "on" : "off");
	case 6:
		return set_number(world, "low_water", pick(world, 20));
	case 7:
		return set_number(world, "cold_after", chance(world, 2) ? 0 : pick(world, 100));
	case 8:
		return set_number(world, "cache_size", 128 << pick(world, 9));
	case 9:
		return set_number(world, "checkpoint_rank", 1 + pick(world, 3));
	default:
		return set_number(world, "row_limit",
				  pick(world, 24) << world->history->chunk_shift);
	}
}

void choose_settings(struct world *world)
{
	unsigned int which;

	for (which = 0; which < 6; which++)
		change_setting(world, which);
	if (world->history->continues)
		set_word(world, "on_failure", "continue");
}

static bool step_set(struct world *world)
{
	if (!may_change(world))
		return false;
	change_setting(world, pick(world, 13));
	return true;
}

static bool step_scrub(struct world *world)
{
	if (!may_commit(world))
		return false;
	trace(world, "scrub");
	events[EVENT_SCRUB] += succeeds(world, thr_scrub_begin(world->rig.pool));
	return true;
}

static bool step_changes(struct world *world)
{
	if (!world->model.count || world->model.change.kind == CHANGE_EVICT)
		return false;
	trace(world, "changes");
	verify_changes(world, &world->seed);
	return true;
}

bool stop_serving(struct world *world, const char *why)
{
	if (world->nesting)
		return false;
	trace(world, "%s", why);
	world->serving = false;
	land_flights(world, true);
	return true;
}

static bool step_compare(struct world *world)
{
	if (!stop_serving(world, "compare"))
		return false;
	verify_world(world, false);
	world->serving = true;
	return true;
}

#define ESSENTIAL	0x1	/* every history has it */
#define DESPERATE	0x2	/* also tried on a failed pool */
#define BARE		0x4	/* and on one that is bypassed */

static const struct {
	bool (*run)(struct world *world);
	unsigned int weight;
	unsigned int flags;
} kinds[] = {
	{ step_write, 40, ESSENTIAL | DESPERATE | BARE },
	{ step_advance, 40, ESSENTIAL | DESPERATE | BARE },
	{ step_take, 12, ESSENTIAL },
	{ step_read, 24, ESSENTIAL | DESPERATE | BARE },
	{ step_shadow, 8, ESSENTIAL },
	{ step_launch, 16, DESPERATE | BARE },
	{ step_flush, 8, DESPERATE | BARE },
	{ step_discard, 2, DESPERATE | BARE },
	{ step_delete, 4 },
	{ step_rank, 2 },
	{ step_hold, 2 },
	{ step_reset, 2 },
	{ step_restore, 3 },
	{ step_usage, 1 },
	{ step_changes, 2 },
	{ step_work, 10, DESPERATE },
	{ step_clean, 8 },
	{ step_rest, 2 },
	{ step_settle, 2 },
	{ step_drain, 1 },
	{ step_shrink, 2, DESPERATE },
	{ step_set, 2 },
	{ step_compare, 1 },
	{ step_suspend, 1 },
	{ step_reload, 2 },
	{ step_power_cut, 2 },
	{ step_evacuate, 2 },
	{ step_scrub, 1 },
	{ step_rot, 3 },
	{ step_watch, 1 },
	{ step_tamper, 2 },
	{ step_squeeze, 2 },
	{ step_spoil, 5, ESSENTIAL },
	{ step_audit, 3 },
};

static_assert(ARRAY_SIZE(kinds) <= MAX_STEP_KINDS);

/* Each history lacks some steps and favours others, so that backlogs of any sort build up. */
void choose_weights(struct history *history, u64 *seed)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(kinds); i++) {
		history->weights[i] = kinds[i].weight * (one_in(seed, 6) ? 4 : 1);
		if (!(kinds[i].flags & ESSENTIAL) && one_in(seed, 3))
			history->weights[i] = 0;
	}
}

static unsigned int pick_kind(struct world *world)
{
	const unsigned int *weights = world->history->weights;
	unsigned int total = 0, i;

	for (i = 0; i < ARRAY_SIZE(kinds); i++)
		total += weights[i];
	total = pick(world, total);
	for (i = 0; total >= weights[i]; i++)
		total -= weights[i];
	return i;
}

static bool volume_is_quiet(struct world *world)
{
	unsigned int i;

	for (i = 0; i < FLIGHTS; i++)
		if (world->flights[i].stage != STAGE_IDLE)
			return false;
	return !world->model.change.kind && !has_failed(world);
}

static bool try_step(struct world *world)
{
	unsigned int kind = pick_kind(world);

	if (!has_failed(world))
		return kinds[kind].run(world);
	if (is_bypassed(world))
		return kinds[kind].flags & BARE && kinds[kind].run(world);
	if (world->history->continues && chance(world, 3))
		return step_outage(world);
	if (chance(world, 10))
		return step_power_cut(world);
	return kinds[kind].flags & DESPERATE && kinds[kind].run(world);
}

void take_step(struct world *world)
{
	unsigned int tries = 8;

	world->excused = has_setback(world);
	world->master_faults = 0;
	world->pool_faults = 0;
	++*shim.clock;
	while (tries && !try_step(world))
		tries--;
	expect(!has_failed(world) || world->may_fail);
	if (volume_is_quiet(world) && thr_master_is_complete(world->rig.pool))
		world->model.master_may_lag = false;
}

void wind_up(struct world *world)
{
	trace(world, "wind up");
	delete_snapshots(world);
	heal_volume(world);
	if (has_setback(world))
		expect_equal(drive_settle(world->rig.pool), -EIO);
	expect_ok(drive_settle(world->rig.pool));
	verify_master(world, false);
	expect_equal(rig_figure(&world->rig, thr_space_used), 0);
}

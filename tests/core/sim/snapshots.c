// SPDX-License-Identifier: GPL-2.0-only
/* The steps that take, change, open and delete snapshots. */

#include <stdio.h>

#include "world.h"

static struct model_snapshot *pick_snapshot(struct world *world)
{
	struct model *model = &world->model;

	if (!model->count || !may_change(world))
		return NULL;
	return &model->snapshots[pick(world, model->count)];
}

static bool is_open(struct world *world, u64 id, bool for_writing)
{
	struct shadow *shadow;

	for (shadow = world->shadows; shadow < world->shadows + SHADOWS; shadow++)
		if (shadow->pin.id == id && (!for_writing || shadow->pin.writer))
			return true;
	return false;
}

/* Notes a change as in progress. The result names its snapshot as a user might. */
static struct spec begin(struct world *world, enum change_kind kind,
			 const struct model_snapshot *snapshot, unsigned int value)
{
	static const char *const names[] = {
		[CHANGE_RESTORE] = "restore", [CHANGE_DELETE] = "delete", [CHANGE_RANK] = "rank",
		[CHANGE_HOLD] = "hold", [CHANGE_RESET] = "reset",
	};
	struct spec spec = spec_of(snapshot->id);

	trace(world, "%s %llu %u", names[kind], snapshot->id, value);
	world->model.change = (struct change){ kind, snapshot->id, value };
	if (*snapshot->name && chance(world, 2))
		strscpy(spec.text, snapshot->name, sizeof(spec.text));
	return spec;
}

/* A pool that fails leaves the outcome open until it is recovered. */
static bool end(struct world *world, int result, int wanted)
{
	if (yields(world, result, wanted, wanted) || !has_failed(world))
		model_resolve(&world->model, !result);
	return !result;
}

static unsigned int pick_rank(struct world *world)
{
	return 1 + pick(world, world->history->ranks);
}

void take_snapshot(struct world *world)
{
	struct change *change = &world->model.change;
	u64 id;
	int r;

	if (world->model.count >= world->history->snapshots)
		return;
	*change = (struct change){ CHANGE_TAKE, .value = pick_rank(world) };
	if (pick(world, 8) < world->history->laziness)
		change->value = 0;
	if (chance(world, 3))
		snprintf(change->name, sizeof(change->name), "name-%llu", world->model.span);
	trace(world, "take %llu of rank %u", world->model.span + 1, change->value);
	r = thr_snapshot_take(world->rig.pool, change->value, *change->name ? change->name : NULL,
			      &id);
	if (end(world, r, 0))
		expect_equal(id, world->model.span);
}

bool step_take(struct world *world)
{
	if (world->model.count >= world->history->snapshots)
		return step_delete(world);
	if (!may_change(world) || !land_flights(world, false))
		return false;
	take_snapshot(world);
	return true;
}

static bool is_base(struct thr_pool *pool, u64 id)
{
	u64 segment = 0;
	int r;

	mutex_lock(&pool->lock);
	r = thr_dependent_next(pool, id, &segment);
	mutex_unlock(&pool->lock);
	return !r;
}

static void delete(struct world *world, const struct model_snapshot *snapshot)
{
	int wanted = snapshot->hold || is_open(world, snapshot->id, false) ? -EBUSY : 0;
	struct spec spec = begin(world, CHANGE_DELETE, snapshot, 0);
	u64 id = snapshot->id;

	if (end(world, thr_snapshot_delete(world->rig.pool, spec.text), wanted) &&
	    !world->history->fault_odds)
		events[EVENT_HIDDEN_BASE] += is_base(world->rig.pool, id);
}

bool step_delete(struct world *world)
{
	struct model_snapshot *snapshot = pick_snapshot(world);

	if (snapshot)
		delete(world, snapshot);
	return snapshot;
}

bool step_rank(struct world *world)
{
	struct model_snapshot *snapshot = pick_snapshot(world);
	unsigned int rank = pick_rank(world);
	struct spec spec;

	if (!snapshot)
		return false;
	events[EVENT_LATE_RANK] += !snapshot->rank;
	spec = begin(world, CHANGE_RANK, snapshot, rank);
	end(world, thr_snapshot_rank(world->rig.pool, spec.text, rank), 0);
	return true;
}

static void hold(struct world *world, const struct model_snapshot *snapshot, enum thr_hold kind)
{
	struct spec spec = begin(world, CHANGE_HOLD, snapshot, kind);

	end(world, thr_snapshot_hold(world->rig.pool, spec.text, kind), 0);
}

bool step_hold(struct world *world)
{
	struct model_snapshot *snapshot = pick_snapshot(world);

	if (snapshot)
		hold(world, snapshot, snapshot->hold && !chance(world, 4) ? 0 : pick(world, 3));
	return snapshot;
}

bool step_reset(struct world *world)
{
	struct model_snapshot *snapshot = pick_snapshot(world);
	struct spec spec;
	int wanted;

	if (!snapshot)
		return false;
	wanted = is_open(world, snapshot->id, true) ? -EBUSY : 0;
	spec = begin(world, CHANGE_RESET, snapshot, 0);
	end(world, thr_snapshot_reset(world->rig.pool, spec.text), wanted);
	return true;
}

bool restore_snapshot(struct world *world, const struct model_snapshot *snapshot)
{
	struct thr_pool *pool = world->rig.pool;
	bool crowded = pool->row.nr_restores == THR_MAX_RESTORES;
	struct spec spec;
	unsigned int i;
	u64 undo;
	int r;

	/* A restore has the volume to itself. */
	for (i = 0; i < world->nesting; i++)
		if (world->reads[i].sectors && !world->reads[i].id)
			return false;
	if (world->model.count > world->history->snapshots || !land_flights(world, false))
		return false;
	/* It leaves shared chunks as they are, so the module reads those first. */
	if (world->model.kept && (thr_snapshot_verify(pool, spec_of(snapshot->id).text) ||
				  has_failed(world)))
		return false;

	spec = begin(world, CHANGE_RESTORE, snapshot, 0);
	world->model.master_may_lag = true;
	r = thr_snapshot_restore(pool, spec.text, &undo);
	if (r == -ENOSPC)
		expect(rig_figure(&world->rig, thr_space_spare) <
		       thr_chunks_to_sectors(pool, thr_volume_chunks(pool)));
	end(world, r, crowded ? -EBUSY : r == -ENOSPC ? r : 0);
	expect(r || undo == world->model.span);
	events[EVENT_RESTORE] += !r;
	return !r;
}

bool step_restore(struct world *world)
{
	struct model_snapshot *snapshot = pick_snapshot(world);

	return snapshot && (restore_snapshot(world, snapshot) || has_failed(world));
}

void close_shadow(struct world *world, struct shadow *shadow)
{
	if (shadow->view.snapshot)
		thr_snapshot_unpin(&world->rig.pins, &shadow->pin);
	*shadow = (struct shadow){};
}

void close_shadows(struct world *world)
{
	unsigned int i;

	for (i = 0; i < SHADOWS; i++)
		close_shadow(world, &world->shadows[i]);
}

bool step_shadow(struct world *world)
{
	struct shadow *shadow = &world->shadows[pick(world, SHADOWS)];
	struct model_snapshot *wanted = pick_snapshot(world);
	struct thr_snapshot snapshot;
	int refusal, r;

	if (!wanted || shadow->users)
		return false;
	close_shadow(world, shadow);
	if (chance(world, 3))
		return true;

	shadow->pin.writer = chance(world, 2) ? shadow : NULL;
	shadow->pin.evictable = chance(world, 3);
	refusal = shadow->pin.writer && is_open(world, wanted->id, true) ? -EBUSY : 0;
	trace(world, "open %llu%s", wanted->id, shadow->pin.writer ? " for writing" : "");
	r = thr_snapshot_pin(world->rig.pool, spec_of(wanted->id).text, wanted->frozen->sectors,
			     &shadow->pin, &snapshot);
	if (yields(world, r, refusal, refusal) && !r)
		shadow->view = (struct thr_view){
			snapshot.id, shadow->pin.writer ? snapshot.overlay : 0
		};
	return true;
}

static bool can_go(struct world *world, const struct model_snapshot *snapshot)
{
	return !snapshot->hold && !is_open(world, snapshot->id, false);
}

static u64 stored_sectors(struct thr_pool *pool)
{
	thr_work_retry(pool);
	expect_ok(drive_settle(pool));
	return drive_live_sectors(pool);
}

static bool rebase_is_stalled(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_REVIEW, 0, 0, 0);
	int r;

	mutex_lock(&pool->lock);
	r = thr_tree_next(pool, &key, NULL, 0);
	mutex_unlock(&pool->lock);
	return !r;
}

/* Deleting some snapshots frees what "usage" said it would. */
bool step_usage(struct world *world)
{
	struct model *model = &world->model;
	struct thr_pool *pool = world->rig.pool;
	struct spec specs[MODEL_SNAPSHOTS];
	u64 ids[MODEL_SNAPSHOTS], before, sectors;
	char *texts[MODEL_SNAPSHOTS];
	unsigned int count = 0, i;
	s64 freed;

	for (i = 0; i < model->count; i++) {
		if (!can_go(world, &model->snapshots[i]) || !chance(world, 3))
			continue;
		ids[count] = model->snapshots[i].id;
		specs[count] = spec_of(ids[count]);
		texts[count] = specs[count].text;
		count++;
	}
	if (!count || world->nesting || has_setback(world) || pool->absent)
		return false;

	trace(world, "usage");
	world->serving = false;
	world->armed = false;
	if (!work_off(world, THR_JOB_ALL))
		return world->serving = true;
	before = stored_sectors(pool);
	expect_ok(thr_usage(pool, texts, count, &sectors));
	for (i = 0; i < count; i++)
		delete(world, model_find(model, ids[i]));
	freed = before - stored_sectors(pool);
	/* A rebase frees more, once it is through. Packed slots are not whole sectors. */
	if (world->history->laziness)
		expect(freed + 1 >= (s64)sectors || rebase_is_stalled(pool));
	else
		expect_equal(freed, sectors);
	world->serving = true;
	return true;
}

void delete_snapshot(struct world *world, struct model_snapshot *snapshot)
{
	if (snapshot->hold)
		hold(world, snapshot, THR_HOLD_NONE);
	delete(world, snapshot);
}

void delete_snapshots(struct world *world)
{
	while (world->model.count)
		delete_snapshot(world, pick_snapshot(world));
}

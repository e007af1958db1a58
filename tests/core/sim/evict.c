// SPDX-License-Identifier: GPL-2.0-only
/*
 * Making room. Nothing predicts the victims: what went is judged afterwards, by the
 * model's contents. Snapshots with the same version of a chunk may share a copy of it,
 * and those with different versions cannot.
 */

#include "world.h"

/* Above the ranks. */
enum { WORTH_OPEN = THR_MAX_RANK + 1, WORTH_YIELDING, WORTH_STAYS };

/* What deleting all that may go is sure to free. */
struct prospect {
	u64 sectors;
	u64 cheapest;		/* the lowest price of a run with data */
	bool has_overlay;	/* with data, that evict_overlays may take */
};

static unsigned int worth_of(struct world *world, const struct model_snapshot *snapshot)
{
	unsigned int worth = snapshot->rank;
	struct shadow *shadow;

	if (snapshot->hold)
		worth = snapshot->hold == THR_HOLD_FIRM ? WORTH_STAYS : WORTH_YIELDING;
	for (shadow = world->shadows; shadow < world->shadows + SHADOWS; shadow++)
		if (shadow->pin.id == snapshot->id)
			worth = max_t(unsigned int, worth,
				      shadow->pin.evictable ? WORTH_OPEN : WORTH_STAYS);
	return worth;
}

/* That of its dearest member. At the same worth, the older is cheaper. */
static u64 price_of(const struct model *model, unsigned int first, unsigned int last)
{
	u64 price = 0;

	for (; first <= last; first++)
		price = max(price, (u64)model->snapshots[first].worth * MODEL_SNAPSHOTS + first);
	return price;
}

static const struct content *content_at(const struct model *model, unsigned int i)
{
	return i < model->count ? model->snapshots[i].frozen : model->volume;
}

static bool changes_after(const struct model *model, unsigned int i, struct stretch chunk)
{
	return content_differs(content_at(model, i), content_at(model, i + 1), chunk);
}

static bool is_written_after(const struct model *model, unsigned int i, struct stretch chunk)
{
	const struct content *next = content_at(model, i + 1);

	return chunk.sector >= next->sectors ||
	       content_was_touched(next, chunk, model->snapshots[i].id);
}

static void add_run(struct prospect *prospect, u64 price, struct stretch chunk)
{
	if (price / MODEL_SNAPSHOTS >= WORTH_STAYS)
		return;
	prospect->sectors += chunk.sectors;
	prospect->cheapest = min(prospect->cheapest, price);
}

static struct prospect survey(struct world *world)
{
	struct prospect prospect = { .cheapest = U64_MAX };
	const struct model *model = &world->model;
	unsigned int first, i;
	struct stretch chunk = chunk_at(world, 0);

	do {
		for (first = 0, i = 0; i < model->count; i++) {
			const struct model_snapshot *snapshot = &model->snapshots[i];

			if (snapshot->overlay && content_has_data(snapshot->overlay, chunk) &&
			    content_differs(snapshot->overlay, snapshot->frozen, chunk)) {
				add_run(&prospect, price_of(model, i, i), chunk);
				prospect.has_overlay |= snapshot->overlay_may_go;
			}
			if (!changes_after(model, i, chunk))
				continue;
			if (content_has_data(snapshot->frozen, chunk))
				add_run(&prospect, price_of(model, first, i), chunk);
			first = i + 1;
		}
	} while (next_chunk(&chunk, model->volume));
	return prospect;
}

static bool may_free(struct world *world, unsigned int first, unsigned int last)
{
	const struct model *model = &world->model;
	struct stretch chunk = chunk_at(world, 0);

	if (first == last && model->snapshots[first].overlay)
		return true;
	do {
		if ((!first || is_written_after(model, first - 1, chunk)) &&
		    is_written_after(model, last, chunk))
			return true;
	} while (next_chunk(&chunk, model->volume));
	return false;
}

/* Would the waiting write owe nothing without these? */
static bool relieves(struct world *world, const struct thr_room *room, unsigned int first,
		     unsigned int last)
{
	const struct model *model = &world->model;
	bool relieved = room->chunks && last + 1 == model->count;
	unsigned int i;

	for (i = 0; first && i < room->chunks; i++)
		relieved &= content_was_touched(model->volume, chunk_at(world, room->first + i),
						model->snapshots[first - 1].id);
	return relieved;
}

/* Has the model follow an eviction, or the part of one that a crash has left. */
void follow_eviction(struct world *world)
{
	struct model *model = &world->model;
	unsigned int i = model->count;

	while (i--) {
		struct model_snapshot *wanted = &model->snapshots[i];
		struct thr_snapshot snapshot;

		if (!find_snapshot(world, wanted->id, &snapshot)) {
			expect(wanted->may_go);
			model->change = (struct change){ CHANGE_DELETE, wanted->id };
		} else if (!snapshot.overlay && wanted->overlay_may_go) {
			model->change = (struct change){ CHANGE_RESET, wanted->id };
		} else {
			continue;
		}
		model_resolve(model, true);
	}
	model->change = (struct change){};
}

/* With @is_exact the pool has been left alone since its search began, and shares no diffs. */
static void judge(struct world *world, const struct thr_room *room, u64 evicted, bool is_exact)
{
	unsigned int first = MODEL_SNAPSHOTS, last = 0, i;
	struct model *model = &world->model;
	struct thr_snapshot snapshot;
	struct prospect prospect;

	for (i = 0; i < model->count; i++) {
		if (find_snapshot(world, model->snapshots[i].id, &snapshot))
			continue;
		trace(world, "evicted %llu", model->snapshots[i].id);
		events[EVENT_LAST_RESORT] += model->snapshots[i].worth >= WORTH_OPEN;
		first = min(first, i);
		last = i;
	}
	expect_equal(evicted, last + 1 - first);
	events[EVENT_EVICTION]++;
	events[EVENT_RUN] += last > first;

	prospect = survey(world);
	expect(!is_exact || !prospect.has_overlay);
	if (relieves(world, room, first, last))
		return;
	expect(may_free(world, first, last));
	if (is_exact && price_of(model, first, last) > prospect.cheapest)
		tap_fail("evicted up to %llu, though a run with %llu was cheaper",
			 model->snapshots[last].id,
			 model->snapshots[prospect.cheapest % MODEL_SNAPSHOTS].id);
}

bool may_be_revoked(struct world *world, const struct shadow *shadow)
{
	return shadow->pin.evictable ||
	       (shadow->pin.writer && world->rig.pool->settings[THR_SET_EVICT_OVERLAYS]);
}

static void begin_eviction(struct world *world)
{
	const u64 *settings = world->rig.pool->settings;
	bool may_evict = world->wants_room && settings[THR_SET_ON_FULL] == THR_FULL_EVICT;
	struct model *model = &world->model;
	struct model_snapshot *snapshot;

	model->change = (struct change){ CHANGE_EVICT };
	for (snapshot = model->snapshots; snapshot < model->snapshots + model->count; snapshot++) {
		snapshot->worth = worth_of(world, snapshot);
		snapshot->may_go = may_evict && snapshot->worth < WORTH_STAYS;
		snapshot->overlay_may_go = may_evict && settings[THR_SET_EVICT_OVERLAYS] &&
					   snapshot->hold != THR_HOLD_FIRM;
	}
}

static int search_step(struct world *world, bool is_exact)
{
	struct thr_pool *pool = world->rig.pool;
	u64 evicted = pool->counters[THR_EVICTED];
	struct thr_room room = pool->room;
	bool armed = world->armed;
	struct shadow *shadow;
	int r;

	begin_eviction(world);
	r = thr_work_make_room(pool);
	trace(world, "made room: %d", r);
	yields(world, r, 0, 1);
	if (has_failed(world))
		return -EIO;

	world->armed = false;
	if (pool->counters[THR_EVICTED] > evicted)
		judge(world, &room, pool->counters[THR_EVICTED] - evicted, is_exact);
	for (shadow = world->shadows; shadow < world->shadows + SHADOWS; shadow++) {
		if (!shadow->view.snapshot || shadow->pin.id)
			continue;
		expect(may_be_revoked(world, shadow));
		close_shadow(world, shadow);
	}
	follow_eviction(world);
	world->armed = armed;
	world->wants_room &= pool->space.wanted > 0;
	events[EVENT_FULL] += !r;
	return r;
}

bool make_room(struct world *world, struct shadow *waiter)
{
	struct shadow *shadow;
	int r;

	/* The model has no place for I/O to a snapshot that has gone. */
	for (shadow = world->shadows; shadow < world->shadows + SHADOWS; shadow++)
		if (shadow->users && may_be_revoked(world, shadow))
			return false;
	r = search_step(world, false);
	if (!r && !waiter && !world->model.count)
		tap_fail("an empty pool has no room");
	return r > 0 && (!waiter || waiter->pin.id);
}

static bool has_plain_copies(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;

	return !world->history->laziness && !world->history->fault_odds &&
	       !thr_space_totals(pool, THR_DEVICE_LEAVING, THR_DEVICE_LEAVING).size;
}

static int search(struct world *world, bool is_exact)
{
	struct thr_pool *pool = world->rig.pool;
	unsigned int steps;
	int r = 1;

	for (steps = 0; r > 0 && (pool->space.wanted || pool->room.wished); steps++) {
		expect(steps < MAX_WORK_STEPS);
		r = search_step(world, is_exact);
	}
	return r;
}

/* Asks for a little more than there is, so that roomy pools evict too. */
bool step_squeeze(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	bool is_exact;
	u64 sectors;
	int r;

	if (!world->model.count || !stop_serving(world, "squeeze"))
		return false;
	if (search(world, false) >= 0 && work_off(world, THR_JOB_ALL)) {
		is_exact = has_plain_copies(world);
		mutex_lock(&pool->lock);
		sectors = thr_space_left(pool) + 1 +
			  pick(world, 1 + (drive_live_sectors(pool) >> pick(world, 4)));
		thr_room_want(pool, sectors, pick(world, thr_volume_chunks(pool)), 1);
		mutex_unlock(&pool->lock);
		world->wants_room = true;
		r = search(world, is_exact);

		/* It gives up only if all that may go would not be enough. */
		mutex_lock(&pool->lock);
		if (!r && is_exact && pool->settings[THR_SET_ON_FULL] == THR_FULL_EVICT)
			expect(survey(world).sectors < thr_space_shortfall(pool, sectors));
		mutex_unlock(&pool->lock);
	}
	world->serving = true;
	return true;
}

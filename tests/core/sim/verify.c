// SPDX-License-Identifier: GPL-2.0-only
/* Comparing a pool with the model. */

#include <stdlib.h>

#include "check.h"
#include "world.h"

static __noreturn void mismatch(const struct content *content, const char *what, u64 id,
				u64 sector, u32 stamp)
{
	const struct cell *cell = &content->cells[sector];

	tap_fail("%s %llu, sector %llu: stamp %d, but %u was written and %u is durable", what, id,
		 sector, (int)stamp, cell->stamp, cell->durable);
}

void verify_data(const struct content *content, const char *what, u64 id, u64 sector,
		 unsigned int sectors, const void *data)
{
	for (; sectors; sectors--, sector++, data += BYTES(1)) {
		u32 stamp = stamp_of(data, sector);

		if (!content_is(content, sector, stamp))
			mismatch(content, what, id, sector, stamp);
	}
}

static void adopt_data(struct content *content, const char *what, u64 id, u64 sector,
		       unsigned int sectors, const void *data)
{
	for (; sectors; sectors--, sector++, data += BYTES(1)) {
		u32 stamp = stamp_of(data, sector);

		if (!content_may_be(content, sector, stamp))
			mismatch(content, what, id, sector, stamp);
		content->cells[sector].stamp = stamp;
		content->cells[sector].durable = stamp;
		content->cells[sector].spoilt = 0;
	}
}

void verify_master(struct world *world, bool crashed)
{
	const struct content *volume = world->model.volume;
	u64 data[BYTES(1) / sizeof(u64)], sector;

	for (sector = 0; sector < volume->sectors; sector++) {
		u32 stamp;

		if (world->model.damaged &&
		    content_may_be_lost(volume, chunks_of(world, sector, 1), crashed))
			continue;
		ramdisk_peek(world->master, sector, 1, data);
		stamp = stamp_of(data, sector);
		if (!(crashed ? content_may_be : content_is)(volume, sector, stamp))
			mismatch(volume, "bare master", 0, sector, stamp);
	}
}

/* The writes that would have healed it did not survive. */
static void adopt_loss(struct content *content, u64 sector, unsigned int sectors)
{
	for (; sectors; sectors--, sector++)
		content->cells[sector].stamp = content->cells[sector].durable;
}

static bool verify_view(struct world *world, struct thr_view view, struct content *content,
			bool adopt)
{
	const char *what = view.overlay ? "overlay of snapshot" : "snapshot";
	unsigned int step = world->rig.batch.capacity << world->history->chunk_shift;
	u64 id = view.snapshot, sector;
	bool whole = true;

	if (id == THR_VOLUME) {
		what = "volume";
		id = 0;
	}
	if (world->model.damaged &&
	    content_may_be_lost(content, (struct stretch){ 0, content->sectors }, adopt))
		step = thr_chunk_sectors(world->rig.pool);
	for (sector = 0; sector < content->sectors; sector += step) {
		unsigned int sectors = min_t(u64, step, content->sectors - sector);
		void *data;
		int r = thr_view_read(world->rig.pool, &world->rig.batch, view, sector, sectors,
				      &data);

		whole &= !r;
		if (r == -EIO &&
		    content_may_be_lost(content, (struct stretch){ sector, sectors }, adopt)) {
			adopt_loss(content, sector, adopt ? sectors : 0);
			events[EVENT_UNREADABLE]++;
		} else if (r) {
			trace(world, "%s %llu: cannot read sector %llu", what, id, sector);
			succeeds(world, r);
		} else if (adopt) {
			adopt_data(content, what, id, sector, sectors, data);
		} else {
			verify_data(content, what, id, sector, sectors, data);
		}
	}
	if (adopt)
		content->count = 0;
	return whole;
}

bool verify_volume(struct world *world, bool crashed)
{
	return verify_view(world, VOLUME_VIEW, world->model.volume, crashed);
}

/* The next one that a user would see. Returns 1, or 0 if there is none. */
static int next_snapshot(struct thr_pool *pool, u64 id, struct thr_snapshot *snapshot)
{
	int r;

	mutex_lock(&pool->lock);
	while (!(r = thr_snapshot_next(pool, id, snapshot)) &&
	       snapshot->flags & THR_SNAPSHOT_HIDDEN)
		id = snapshot->id + 1;
	mutex_unlock(&pool->lock);
	return r == -ENOENT ? 0 : r ?: 1;
}

bool find_snapshot(struct world *world, u64 id, struct thr_snapshot *snapshot)
{
	return next_snapshot(world->rig.pool, id, snapshot) > 0 && snapshot->id == id;
}

static enum thr_hold hold_of(const struct thr_snapshot *snapshot)
{
	if (!(snapshot->flags & THR_SNAPSHOT_HELD))
		return THR_HOLD_NONE;
	return snapshot->flags & THR_SNAPSHOT_YIELDS ? THR_HOLD_YIELDING : THR_HOLD_FIRM;
}

static bool change_happened(struct world *world)
{
	const struct change *change = &world->model.change;
	struct thr_pool *pool = world->rig.pool;
	struct thr_snapshot snapshot;
	bool exists = find_snapshot(world, change->id, &snapshot);

	switch (change->kind) {
	case CHANGE_TAKE:
	case CHANGE_RESTORE:
		return pool->counters[THR_LAST_SNAPSHOT] > world->model.span;
	case CHANGE_DELETE:
		return !exists;
	case CHANGE_RANK:
		return exists && snapshot.rank == change->value;
	case CHANGE_HOLD:
		return exists && hold_of(&snapshot) == change->value;
	case CHANGE_RESET:
		return exists && !snapshot.overlay;
	default:
		return false;
	}
}

bool verify_snapshot(struct world *world, struct model_snapshot *wanted, bool crashed)
{
	struct thr_view view = { wanted->id };
	struct thr_pool *pool = world->rig.pool;
	struct thr_snapshot snapshot;
	bool whole;

	if (!yields(world, next_snapshot(pool, wanted->id, &snapshot), 1, 1))
		return false;
	expect_equal(snapshot.id, wanted->id);
	expect_equal(snapshot.rank, wanted->rank);
	expect_equal(hold_of(&snapshot), wanted->hold);
	expect_equal(snapshot.sectors, wanted->frozen->sectors);
	expect_ok(strcmp(snapshot.name, wanted->name));
	expect(world->history->fault_odds || !thr_snapshot_is_damaged(pool, &snapshot) ||
	       content_may_be_lost(wanted->frozen, (struct stretch){ 0, snapshot.sectors }, false));

	whole = verify_view(world, view, wanted->frozen, false);
	view.overlay = snapshot.overlay;
	if (wanted->overlay || view.overlay)
		whole &= verify_view(world, view, model_writable(&world->model, wanted->id),
				     crashed);
	return whole;
}

struct reported {
	bool *sectors;
	u64 end, limit;
	unsigned int left;	/* in this page */
};

static bool note_extent(void *context, u64 sector, u64 sectors)
{
	struct reported *reported = context;

	expect(reported->left && sectors);
	expect(sector >= reported->end && sector + sectors <= reported->limit);
	memset(reported->sectors + sector, true, sectors);
	reported->end = sector + sectors;
	return --reported->left;
}

/* It must report all that differs, and only chunks in which a write began. */
void verify_changes(struct world *world, u64 *seed)
{
	struct model *model = &world->model;
	struct model_snapshot *one = &model->snapshots[random_below(seed, model->count)];
	struct model_snapshot *other = &model->snapshots[random_below(seed, model->count)];
	const struct model_snapshot *old = min(one, other), *new = max(one, other);
	struct reported reported = { .limit = new->frozen->sectors };
	unsigned int size = thr_chunk_sectors(world->rig.pool);
	bool touched = false;
	u64 sector;
	int r = 0;

	reported.sectors = must_alloc(reported.limit, sizeof(bool));
	while (!r && !reported.left) {
		reported.left = 1 + random_below(seed, 8);
		r = thr_changes(world->rig.pool, spec_of(one->id).text, spec_of(other->id).text,
				reported.end, note_extent, &reported);
	}
	if (!succeeds(world, r))
		reported.limit = 0;

	for (sector = 0; sector < reported.limit; sector++) {
		bool differs = sector >= old->frozen->sectors ||
			       content_differs(old->frozen, new->frozen,
					       (struct stretch){ sector, 1 });

		if (!(sector % size))
			touched = content_was_touched(new->frozen, (struct stretch){ sector, size },
						      old->id);
		if (reported.sectors[sector] ? !touched : differs)
			tap_fail("changes from %llu to %llu: sector %llu is wrongly %s", old->id,
				 new->id, sector, differs ? "left out" : "included");
	}
	free(reported.sectors);
}

static void verify_snapshots(struct world *world, bool crashed)
{
	struct model *model = &world->model;
	struct thr_snapshot snapshot = {};
	unsigned int i;

	for (i = 0; i < model->count; i++)
		verify_snapshot(world, &model->snapshots[i], crashed);
	/* Nor are there any others. */
	for (i = 0; i <= model->count; i++)
		if (!yields(world, next_snapshot(world->rig.pool, snapshot.id + 1, &snapshot),
			    i < model->count, i < model->count))
			break;
}

void verify_structure(struct world *world)
{
	struct thr_check check = { .thorough = one_in(&world->crash_seed, 8) };
	int r = thr_check(world->rig.pool, &check);

	expect_equal(check.faults, 0);
	expect(!r || (r == -EILSEQ && world->model.damaged));
}

void verify_world(struct world *world, bool crashed)
{
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;
	bool serving = world->serving;

	if (has_failed(world) && !world->rot)
		return;
	world->serving = false;
	world->armed = false;
	world->excused = false;
	if (crashed && model->change.kind == CHANGE_EVICT)
		follow_eviction(world);
	if (crashed)
		model_resolve(model, change_happened(world));
	if (model->bypassed)
		follow_lost_trail(world);
	events[EVENT_HOLE] += !!pool->counters[THR_HOLES];
	expect_equal(pool->counters[THR_LAST_SNAPSHOT], model->span);
	expect_equal(pool->counters[THR_SNAPSHOTS], model->count);
	expect(model->master_may_lag || thr_master_is_complete(pool));
	verify_volume(world, crashed);
	verify_snapshots(world, crashed);
	if (model->count)
		verify_changes(world, &world->crash_seed);
	/* A scrub counts what it could not read. */
	if (!world->history->fault_odds && !model->damaged)
		expect_equal(pool->counters[THR_DAMAGED], 0);
	world->serving = serving;
}

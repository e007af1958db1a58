// SPDX-License-Identifier: GPL-2.0-only
/*
 * Reads and writes. Those in flight may share chunks but never sectors, since
 * a block device promises no order between such requests.
 */

#include <stdlib.h>

#include "world.h"

#define MAX_RETRIES 5000

static u64 id_of(const struct shadow *shadow)
{
	return shadow ? shadow->pin.id : 0;
}

static struct thr_view view_of(const struct shadow *shadow)
{
	return shadow ? shadow->view : VOLUME_VIEW;
}

static bool overlaps(struct range one, struct range other)
{
	return one.id == other.id && one.sector < other.sector + other.sectors &&
	       other.sector < one.sector + one.sectors;
}

static bool is_busy(struct world *world, struct range range)
{
	struct flight *flight;
	bool busy = false;
	unsigned int i;

	for (i = 0; i < world->nesting; i++)
		busy |= overlaps(range, world->reads[i]);
	for (flight = world->flights; flight < world->flights + FLIGHTS; flight++)
		for (i = 0; i < flight->count; i++)
			busy |= overlaps(range, (struct range){
				id_of(flight->shadow), flight->requests[i].sector,
				flight->requests[i].sectors
			});
	return busy;
}

/* Whole chunks, or any sectors. A third go to the first few chunks, so that they collide. */
static struct range pick_range(struct world *world, u64 id)
{
	struct model *model = &world->model;
	u64 end = (id ? model_find(model, id)->frozen : model->volume)->sectors;
	unsigned int chunk = thr_chunk_sectors(world->rig.pool);
	unsigned int unit = world->master->backend.sector_size >> THR_SECTOR_SHIFT;
	unsigned int most = chunk * (chance(world, 3) ? 1 : world->history->write_chunks);
	struct range range = { id };

	if (chance(world, 2))
		unit = chunk;
	range.sector = pick(world, chance(world, 3) ? min(end, 3ULL * chunk) : end);
	range.sector = round_down(range.sector, unit);
	range.sectors = min((1 + pick(world, most / unit)) * unit, end - range.sector);
	return range;
}

/* An open shadow, or NULL for the volume. */
static struct shadow *pick_target(struct world *world, bool writable)
{
	struct shadow *shadow = &world->shadows[pick(world, SHADOWS)];

	if (!shadow->pin.id || (writable && !shadow->pin.writer) || chance(world, writable ? 2 : 4))
		return NULL;
	if (world->model.change.kind == CHANGE_EVICT && may_be_revoked(world, shadow))
		return NULL;
	return shadow;
}

static bool volume_is_frozen(struct world *world)
{
	return is_taking(world) && !has_failed(world);
}

static struct flight *idle_flight(struct world *world)
{
	unsigned int first = pick(world, FLIGHTS), i;

	for (i = 0; i < FLIGHTS; i++) {
		struct flight *flight = &world->flights[(first + i) % FLIGHTS];

		if (flight->stage == STAGE_IDLE && !flight->running)
			return flight;
	}
	return NULL;
}

static bool any_in_flight(struct world *world)
{
	bool any = false;
	unsigned int i;

	for (i = 0; i < FLIGHTS; i++)
		any |= world->flights[i].stage != STAGE_IDLE;
	return any;
}

static void add_write(struct world *world, struct flight *flight, struct range range, bool zero)
{
	struct model *model = &world->model;
	struct drive_request *request = &flight->requests[flight->count];
	u32 stamp = (model->last_stamp += 2) | zero;

	/* If a pool that failed in a snapshot lets a write in, that snapshot must not appear. */
	if (is_bypassed(world))
		note_bypassed_write(world, range.sector, range.sectors);
	else if (!range.id && is_taking(world))
		model_resolve(model, false);
	*request = (struct drive_request){ range.sector, range.sectors };
	request->data = must_alloc(range.sectors, BYTES(1));
	stamp_fill(request->data, range.sector, range.sectors, stamp);
	flight->stamps[flight->count++] = stamp;
	content_begin_write(model_writable(model, range.id), range.sector, range.sectors, stamp,
			    model->span);
	trace(world, "flight %td: write %llu+%u of %llu, stamp %u", flight - world->flights,
	      range.sector, range.sectors, range.id, stamp);
}

static void depart(struct flight *flight, bool direct)
{
	flight->direct = direct;
	flight->excused = false;
	flight->error = 0;
	flight->stage = direct ? STAGE_RELEASE : STAGE_READ;
	if (flight->shadow)
		flight->shadow->users++;
}

static void note_plan(struct world *world, struct flight *flight)
{
	struct thr_pool *pool = world->rig.pool;
	unsigned int i;

	for (i = 0; i < flight->batch.count; i++) {
		if (flight->batch.items[i].action == THR_CAPTURE) {
			events[EVENT_CAPTURE]++;
		} else if (flight->shadow) {
			expect(thr_space_spare(pool) >=
			       thr_space_fast(pool) * pool->settings[THR_SET_LOW_WATER] / 100);
			events[EVENT_OVERLAY]++;
		} else {
			expect(pool->config.mode != THR_MODE_COW || !thr_master_is_complete(pool) ||
			       pool->counters[THR_HOLES]);
			world->model.master_may_lag = true;
			events[EVENT_REDIRECT]++;
		}
	}
}

/* Starts a flight with @range and perhaps more, or says why it has to wait. */
static int plan(struct world *world, struct flight *flight, struct range range)
{
	struct drive_request request = { range.sector, range.sectors };
	struct thr_pool *pool = world->rig.pool;
	unsigned int more = pick(world, FLIGHT_WRITES);
	int r;

	if (!flight->shadow && drive_is_direct(pool, &request)) {
		add_write(world, flight, range, chance(world, 10));
		depart(flight, true);
		return 0;
	}

	mutex_lock(&pool->lock);
	thr_write_begin(pool, &flight->batch, view_of(flight->shadow));
	do {
		r = thr_write_plan(pool, &flight->batch, range.sector, range.sectors);
		world->wants_room |= r == -ENOSPC && !flight->shadow;
		if (r != -EBUSY && r != -EAGAIN && r != -ENOSPC &&
		    (r != -E2BIG || !flight->count) && succeeds(world, r))
			add_write(world, flight, range, chance(world, 10));
		range = pick_range(world, range.id);
	} while (!r && more-- && !is_busy(world, range));

	if (flight->count) {
		thr_write_claim(pool, &flight->batch);
		note_plan(world, flight);
		depart(flight, false);
	}
	mutex_unlock(&pool->lock);
	return flight->count ? 0 : r;
}

/* Does what a refused write waits for. Returns whether it should try again. */
static bool wait_for(struct world *world, struct shadow *shadow, int refusal)
{
	bool alone = !any_in_flight(world);
	int r;

	trace(world, "refused: %s", strerror(-refusal));
	if (refusal == -EBUSY) {
		expect(!alone);
		return false;
	}
	if (refusal == -EIO || !may_work(world) || !may_change(world))
		return false;
	if (refusal == -ENOSPC)
		return make_room(world, shadow);
	/* Only writes to the volume wait for the cleaner. */
	expect(!shadow);
	r = thr_work_step(world->rig.pool, THR_JOB_CLEAN);
	return yields(world, r, alone, 1) && r;
}

static struct flight *launch(struct world *world)
{
	struct shadow *shadow = pick_target(world, true);
	struct range range = pick_range(world, id_of(shadow));
	unsigned int tries;

	for (tries = 0; tries < MAX_RETRIES; tries++) {
		struct flight *flight = idle_flight(world);
		int r;

		if (!flight || is_busy(world, range) || (!shadow && volume_is_frozen(world)))
			return NULL;
		flight->shadow = shadow;
		flight->fua = chance(world, 8);
		r = plan(world, flight, range);
		if (!r)
			return flight;
		if (!wait_for(world, shadow, r))
			return NULL;
	}
	tap_fail("a write waits for ever");
}

/* Only what has to be merged with a lost chunk may fail for that. */
static bool merges_with_loss(struct world *world, const struct content *content,
			     const struct drive_request *request)
{
	u64 end = request->sector + request->sectors, size = thr_chunk_sectors(world->rig.pool);

	return (request->sector % size &&
		content_may_be_lost(content, chunks_of(world, request->sector, 1), false)) ||
	       (end % size && end < world->model.volume->sectors &&
		content_may_be_lost(content, chunks_of(world, end, 1), false));
}

static void release(struct world *world, struct flight *flight)
{
	struct content *content = model_writable(&world->model, id_of(flight->shadow));
	struct thr_pool *pool = world->rig.pool;
	bool written[FLIGHT_WRITES], durable;
	unsigned int i;

	if (flight->direct)
		thr_batch_reset(&flight->batch, VOLUME_VIEW);
	for (i = 0; i < flight->count; i++) {
		const struct drive_request *request = &flight->requests[i];
		int r = drive_release(pool, &flight->batch, flight->error, request);

		written[i] = !(r == -EIO && merges_with_loss(world, content, request)) &&
			     succeeds(world, r);
	}
	durable = flight->fua && !flight->error &&
		  (flight->shadow || succeeds(world, thr_disk_flush(pool->config.master)));

	for (i = 0; i < flight->count; i++) {
		if (written[i])
			content_end_write(content, flight->stamps[i], durable);
		else
			content_fail_write(content, flight->stamps[i]);
		free(flight->requests[i].data);
	}
	flight->count = 0;
	if (flight->shadow)
		flight->shadow->users--;
}

static bool needs_commit(struct world *world, const struct flight *flight)
{
	const struct drive_request *request;
	bool needs = flight->stage == STAGE_COMMIT;

	if (flight->stage != STAGE_RELEASE || flight->shadow)
		return needs;
	for (request = flight->requests; request < flight->requests + flight->count; request++) {
		u64 end = request->sector + request->sectors;

		needs |= thr_witness_next(world->rig.pool, request->sector, end) < end;
	}
	return needs;
}

static bool advance(struct world *world, struct flight *flight)
{
	static const char *const names[] = { NULL, "read", "commit", "release" };
	struct thr_pool *pool = world->rig.pool;
	unsigned int i;

	if (flight->stage == STAGE_IDLE || flight->running ||
	    (needs_commit(world, flight) && !may_commit(world)))
		return false;

	trace(world, "flight %td: %s%s", flight - world->flights, names[flight->stage],
	      flight->fua ? ", FUA" : "");
	flight->running = true;
	world->excused |= flight->excused;
	if (flight->stage == STAGE_READ) {
		thr_write_read(pool, &flight->batch);
		for (i = 0; i < flight->count; i++)
			drive_fill(pool, &flight->batch, &flight->requests[i]);
	} else if (flight->stage == STAGE_COMMIT) {
		flight->error = thr_write_commit(pool, &flight->batch, flight->fua);
		succeeds(world, flight->error);
		thr_write_end(pool, &flight->batch);
	} else {
		release(world, flight);
	}
	flight->stage = flight->stage == STAGE_RELEASE ? STAGE_IDLE : flight->stage + 1;
	flight->excused = world->excused;
	flight->running = false;
	return true;
}

bool step_launch(struct world *world)
{
	return launch(world);
}

bool step_advance(struct world *world)
{
	return advance(world, &world->flights[pick(world, FLIGHTS)]);
}

static void finish(struct world *world, struct flight *flight)
{
	bool moved = true;

	while (moved)
		moved = advance(world, flight);
}

bool step_write(struct world *world)
{
	struct flight *flight = launch(world);

	if (flight)
		finish(world, flight);
	return flight;
}

/* Returns whether none is left. Nothing intrudes, so no new one starts. */
bool land_flights(struct world *world, bool overlays_too)
{
	bool serving = world->serving, landed = true;
	struct flight *flight;

	world->serving = false;
	for (flight = world->flights; flight < world->flights + FLIGHTS; flight++) {
		if (flight->shadow && !overlays_too)
			continue;
		finish(world, flight);
		landed &= flight->stage == STAGE_IDLE;
	}
	world->serving = serving;
	return landed;
}

bool step_flush(struct world *world)
{
	struct shadow *shadow = pick_target(world, true);
	struct thr_batch *batch = &world->batches[world->nesting];
	struct content *content;
	bool flushed;

	if (!may_commit(world))
		return false;
	trace(world, "flush %llu", id_of(shadow));
	content = model_writable(&world->model, id_of(shadow));
	content_begin_flush(content);
	if (shadow)
		shadow->users++;
	flushed = succeeds(world, drive_flush(world->rig.pool, batch, view_of(shadow)));
	if (shadow)
		shadow->users--;
	if (flushed)
		content_end_flush(content);
	return true;
}

/* Here a discarded chunk reads as zeros. */
bool step_discard(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	u64 chunk = pick(world, thr_volume_chunks(pool));
	struct range range = {
		0, thr_chunks_to_sectors(pool, chunk), thr_chunk_length(pool, chunk)
	};
	struct flight *flight = idle_flight(world);
	int r;

	if (!flight || is_busy(world, range) || volume_is_frozen(world) ||
	    content_may_be_lost(world->model.volume, chunk_at(world, chunk), true))
		return false;
	mutex_lock(&pool->lock);
	r = thr_write_may_discard(pool, chunk);
	mutex_unlock(&pool->lock);
	if (!yields(world, r, 0, 1) || !r)
		return false;
	flight->shadow = NULL;
	flight->fua = false;
	add_write(world, flight, range, true);
	depart(flight, true);
	return true;
}

bool step_read(struct world *world)
{
	struct thr_batch *batch = &world->batches[world->nesting];
	struct shadow *shadow = pick_target(world, false);
	struct range range = pick_range(world, id_of(shadow));
	bool writable = !shadow || shadow->pin.writer;
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;
	void *data = batch->buffer;
	struct content *content;
	int r;

	if (writable && is_busy(world, range))
		return false;
	trace(world, "read %llu+%u of %llu", range.sector, range.sectors, range.id);
	if (writable)
		world->reads[world->nesting] = range;
	if (shadow)
		shadow->users++;

	if (!shadow && thr_read_is_direct(pool, range.sector, range.sectors))
		r = thr_disk_io(THR_READ, pool->config.master, range.sector, range.sectors, data);
	else
		r = thr_view_read(pool, batch, view_of(shadow), range.sector, range.sectors, &data);
	content = writable ? model_writable(model, range.id) : model_find(model, range.id)->frozen;
	if (r == -EIO &&
	    content_may_be_lost(content, chunks_of(world, range.sector, range.sectors), false))
		events[EVENT_UNREADABLE]++;
	else if (succeeds(world, r))
		verify_data(content, "read of", range.id, range.sector, range.sectors, data);
	if (shadow)
		shadow->users--;
	world->reads[world->nesting] = (struct range){};
	return true;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The search for space: how long its steps are, and what may not hold it up. The linker
 * puts two functions of this file between the core and itself.
 */

#include "rig.h"

#define CHUNKS	BIT_ULL(14)

static struct rig rig;
static u64 lookups, damaged_segment;

typeof(thr_index_find) __real_thr_index_find, __wrap_thr_index_find;
typeof(thr_segment_list) __real_thr_segment_list, __wrap_thr_segment_list;

int __wrap_thr_index_find(struct thr_pool *pool, u64 chunk, u64 span, struct thr_entry *entry)
{
	lookups++;
	return __real_thr_index_find(pool, chunk, span, entry);
}

int __wrap_thr_segment_list(struct thr_pool *pool, const struct thr_segment *segment,
			    unsigned int index, struct thr_part *part)
{
	if (segment->id == damaged_segment)
		return -EILSEQ;
	return __real_thr_segment_list(pool, segment, index, part);
}

static void start(void)
{
	shim.log = tap_hold_log;
	rig_init(&rig, CHUNKS, 32 * MIB);
	expect_ok(rig_open(&rig));
}

static struct drive_request request_for(u64 chunk)
{
	static u8 data[THR_BLOCK_SIZE] = { 1 };

	return (struct drive_request){ chunk << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, data };
}

static int try_write(struct thr_view view, u64 chunk)
{
	struct drive_request request = request_for(chunk);

	return drive_write(rig.pool, &rig.batch, view, &request, 1);
}

static void write_first(struct thr_view view, u64 chunks)
{
	while (chunks--)
		expect_ok(try_write(view, chunks));
}

static struct thr_view open_for_writing(u64 id, struct thr_pin *pin)
{
	struct thr_snapshot snapshot;

	pin->writer = pin;
	expect_ok(thr_snapshot_pin(rig.pool, spec_of(id).text, 1, pin, &snapshot));
	return (struct thr_view){ id, snapshot.overlay };
}

/* The higher rank dies first, so only the index knows whom each entry still serves. */
static void sweep_step(void)
{
	u64 total = 0;
	int r;

	start();
	rig_snapshot(&rig, 1);
	rig_snapshot(&rig, 2);
	write_first(VOLUME_VIEW, 4 * THR_SLOTS);
	rig_delete(&rig, 2);
	do {
		lookups = 0;
		r = thr_work_step(rig.pool, THR_JOB_RECLAIM);
		expect_within(lookups, 0, THR_PART_ROWS);
		total += lookups;
	} while (r > 0);
	expect_ok(r);
	expect_equal(total, 4 * THR_SLOTS);
	rig_destroy(&rig);
}

/* Snapshot n has rank n, and so a region of its own. */
static void stuck_sweep(void)
{
	const u64 chunks = 100;
	struct thr_region *regions;
	struct thr_pin pin = {};
	unsigned int rank;

	start();
	regions = rig.pool->regions;
	for (rank = 1; rank <= 5; rank++) {
		rig_snapshot(&rig, rank);
		write_first(VOLUME_VIEW, chunks);
	}
	write_first(open_for_writing(4, &pin), chunks);
	thr_snapshot_unpin(&rig.pins, &pin);
	expect_ok(thr_snapshot_hold(rig.pool, "1", THR_HOLD_FIRM));

	damaged_segment = regions[2].open.id;
	rig_delete(&rig, 2);
	rig_delete(&rig, 4);
	expect_equal(drive_work(rig.pool, THR_JOB_RECLAIM), -EIO);
	expect_equal(regions[2].live, chunks);
	expect_equal(regions[4].live, 0);
	expect_equal(regions[THR_REGION_OVERLAY].live, 0);

	expect_equal(drive_settle(rig.pool), -EIO);
	expect_ok(thr_work_free(rig.pool, rig_figure(&rig, thr_space_left) + 8));
	expect_equal(rig.pool->counters[THR_EVICTED], 1);
	expect_equal(regions[3].live, 0);

	damaged_segment = 0;
	drive_settle(rig.pool);
	expect_ok(drive_settle(rig.pool));
	expect_equal(regions[2].live, 0);
	rig_destroy(&rig);
}

/* Returns the first chunk that does not fit. */
static u64 fill(struct thr_view view)
{
	u64 chunk = 0;
	int r;

	expect_ok(thr_setting_set(rig.pool, "on_full", "error"));
	while (!(r = try_write(view, chunk)))
		chunk++;
	expect_equal(r, -ENOSPC);
	expect_ok(thr_setting_set(rig.pool, "on_full", "evict"));
	return chunk;
}

/* Leaves @batch claimed, be it empty. */
static int plan(struct thr_batch *batch, struct thr_view view, u64 chunk)
{
	int r;

	mutex_lock(&rig.pool->lock);
	thr_write_begin(rig.pool, batch, view);
	r = thr_write_plan(rig.pool, batch, chunk << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS);
	thr_write_claim(rig.pool, batch);
	mutex_unlock(&rig.pool->lock);
	return r;
}

static int write_or_refuse(u64 chunk)
{
	int r = plan(&rig.batch, VOLUME_VIEW, chunk);

	thr_write_read(rig.pool, &rig.batch);
	expect_ok(thr_write_commit(rig.pool, &rig.batch, false));
	thr_write_end(rig.pool, &rig.batch);
	return r;
}

/* All the snapshots share all the data, so the search has to look at each of them. */
static void long_search_lends(void)
{
	const unsigned int snapshots = 100, patience = 64;
	u64 chunk, lent = 0, steps;

	start();
	for (steps = 0; steps < snapshots; steps++)
		rig_snapshot(&rig, 1);
	chunk = fill(VOLUME_VIEW);
	for (steps = 0; !rig.pool->counters[THR_EVICTED]; steps++) {
		while (!write_or_refuse(chunk + lent))
			lent++;
		expect_equal(lent > 0, steps >= patience);
		expect_equal(thr_work_make_room(rig.pool), 1);
	}
	tap_note("the search took %llu steps, and lent %llu chunks", steps, lent);
	expect_within(lent * THR_BLOCK_SECTORS, 1, 32 * MIB / 512);

	while (rig.pool->space.wanted)
		expect_equal(thr_work_make_room(rig.pool), 1);
	expect(!rig.pool->room.lending);
	rig_destroy(&rig);
}

static void overlay_never_evicts(void)
{
	struct thr_pin pin = {};
	struct thr_view view;
	u64 chunk;

	start();
	rig_snapshot(&rig, 1);
	write_first(VOLUME_VIEW, THR_SLOTS);
	view = open_for_writing(rig_snapshot(&rig, 1), &pin);
	chunk = fill(view);
	expect_equal(try_write(view, chunk), -ENOSPC);
	/* Low water is a tenth, of which the index takes a little. */
	write_first(VOLUME_VIEW, rig_figure(&rig, thr_space_fast) / THR_BLOCK_SECTORS / 11);
	expect_equal(rig.pool->counters[THR_EVICTED], 0);
	thr_snapshot_unpin(&rig.pins, &pin);
	rig_destroy(&rig);
}

/* Its shadow is shut out at once, but the snapshot waits for the batch. */
static void victim_is_being_written(void)
{
	struct thr_pin pin = { .evictable = true };
	struct thr_batch batch;
	struct thr_view view;
	unsigned int steps;
	u64 chunk;

	start();
	view = open_for_writing(rig_snapshot(&rig, 1), &pin);
	chunk = fill(VOLUME_VIEW);
	expect_ok(thr_batch_init(&batch, THR_BLOCK_SHIFT, THR_BLOCK_SECTORS));
	expect_equal(write_or_refuse(chunk), -ENOSPC);
	expect_equal(plan(&batch, view, 0), -ENOSPC);
	for (steps = 0; steps < 1000; steps++)
		expect_equal(thr_work_make_room(rig.pool), 1);
	expect_equal(pin.id, 0);
	expect_equal(rig.pool->counters[THR_EVICTED], 0);

	thr_write_end(rig.pool, &batch);
	while (rig.pool->space.wanted)
		expect_equal(thr_work_make_room(rig.pool), 1);
	expect_equal(rig.pool->counters[THR_EVICTED], 1);
	thr_snapshot_unpin(&rig.pins, &pin);
	thr_batch_destroy(&batch);
	rig_destroy(&rig);
}

/* The overlay was all that the snapshot would have freed. */
static void victim_is_reset(void)
{
	struct thr_pin pin = {};
	u64 sectors;

	start();
	write_first(open_for_writing(rig_snapshot(&rig, 1), &pin), 16);
	thr_snapshot_unpin(&rig.pins, &pin);
	expect_ok(thr_snapshot_hold(rig.pool, spec_of(rig_snapshot(&rig, 1)).text, THR_HOLD_FIRM));
	expect_ok(drive_settle(rig.pool));

	sectors = rig_figure(&rig, thr_space_left);
	thr_room_want(rig.pool, sectors + 1, 0, 1);
	while (rig.pool->work.eviction.stage != THR_EVICT_DELETE)
		expect_equal(thr_work_make_room(rig.pool), 1);
	expect_ok(thr_snapshot_reset(rig.pool, "1"));
	thr_room_want(rig.pool, sectors + MIB, 0, 1);
	while (rig.pool->space.wanted)
		expect_within(thr_work_make_room(rig.pool), 0, 1);
	expect_equal(rig.pool->counters[THR_EVICTED], 0);
	rig_destroy(&rig);
}

/* Nothing changes while all writes wait, so the search must not be taken for final. */
static void search_meets_an_error(void)
{
	u64 chunk;

	start();
	rig_snapshot(&rig, 1);
	write_first(VOLUME_VIEW, THR_SLOTS / 2);
	damaged_segment = rig.pool->regions[1].open.id;
	expect_ok(thr_snapshot_hold(rig.pool, spec_of(rig_snapshot(&rig, 2)).text, THR_HOLD_FIRM));
	chunk = fill(VOLUME_VIEW);
	expect_equal(try_write(VOLUME_VIEW, chunk), -ENOSPC);
	damaged_segment = 0;
	expect_ok(try_write(VOLUME_VIEW, chunk));
	rig_destroy(&rig);
}

/* A write to a hole needs space even without snapshots. */
static void write_to_a_hole(void)
{
	u64 chunk;

	start();
	expect_ok(thr_snapshot_hold(rig.pool, spec_of(rig_snapshot(&rig, 1)).text, THR_HOLD_FIRM));
	chunk = fill(VOLUME_VIEW);
	rig_snapshot(&rig, 1);
	thr_pool_lock_all(rig.pool);
	expect_ok(thr_hole_set(rig.pool, chunk - 1, true));
	thr_pool_unlock_all(rig.pool);
	expect_equal(try_write(VOLUME_VIEW, chunk - 1), -ENOSPC);
	expect_equal(rig.pool->counters[THR_EVICTED], 0);

	/* Any other chunk owes only to the newest. */
	expect_ok(try_write(VOLUME_VIEW, 0));
	expect_equal(rig.pool->counters[THR_EVICTED], 1);
	rig_destroy(&rig);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "sweep-step", sweep_step },
		{ "stuck-sweep", stuck_sweep },
		{ "long-search-lends", long_search_lends },
		{ "overlay-never-evicts", overlay_never_evicts },
		{ "victim-is-being-written", victim_is_being_written },
		{ "victim-is-reset", victim_is_reset },
		{ "search-meets-an-error", search_meets_an_error },
		{ "write-to-a-hole", write_to_a_hole },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

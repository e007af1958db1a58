// SPDX-License-Identifier: GPL-2.0-only
/*
 * Pools filled to the brim, with the module's own windows and batches. Each can
 * still be recovered and emptied, however much of it is metadata.
 */

#include <stdlib.h>

#include "check.h"
#include "rig.h"

#define VOLUME_CHUNKS	BIT_ULL(20)
#define BATCH_WRITES	64
#define ROUNDS		3

struct shape {
	unsigned int chunk_shift;
	unsigned int mib;
	enum thr_mode mode;
	bool zero;		/* chunks take entries and no slots */
	bool overlay;
};

struct trial {
	struct shape shape;
	struct rig rig;
	struct thr_view view;
	u64 seed;
	void *data;
};

/* Returns false once the pool refuses. */
static bool write_some(struct trial *trial)
{
	struct thr_pool *pool = trial->rig.pool;
	struct drive_request requests[BATCH_WRITES];
	unsigned int i;
	int r;

	for (i = 0; i < BATCH_WRITES; i++) {
		u64 chunk = random_below(&trial->seed, VOLUME_CHUNKS >> (i % 2 * 12));

		requests[i] = (struct drive_request){
			thr_chunks_to_sectors(pool, chunk), thr_chunk_sectors(pool), trial->data
		};
	}
	r = drive_write(pool, &trial->rig.batch, trial->view, requests, BATCH_WRITES);
	if (r != -ENOSPC)
		expect_ok(r);
	return !r;
}

static bool take(struct trial *trial)
{
	u64 id;
	int r = thr_snapshot_take(trial->rig.pool, random_below(&trial->seed, 4), NULL, &id);

	if (r != -ENOSPC)
		expect_ok(r);
	return !r;
}

/* Background work runs only when a write waits for it. */
static void fill(struct trial *trial)
{
	struct thr_pool *pool = trial->rig.pool;
	struct thr_pin pin = { .writer = trial->shape.overlay ? trial : NULL };
	struct thr_snapshot snapshot;

	expect(take(trial));
	expect_ok(thr_snapshot_pin(pool, spec_of(pool->counters[THR_LAST_SNAPSHOT]).text, 1, &pin,
				   &snapshot));
	trial->view = pin.writer ? (struct thr_view){ snapshot.id, snapshot.overlay } : VOLUME_VIEW;
	while (write_some(trial))
		if (one_in(&trial->seed, 8))
			expect(take(trial));
	thr_snapshot_unpin(&trial->rig.pins, &pin);
}

/* Each with odds of one in @odds, and all before any is reclaimed. */
static void delete_some(struct trial *trial, unsigned int odds)
{
	struct thr_pool *pool = trial->rig.pool;
	u64 id;

	for (id = 1; id <= pool->counters[THR_LAST_SNAPSHOT]; id++) {
		int r;

		if (!one_in(&trial->seed, odds))
			continue;
		r = thr_snapshot_delete(pool, spec_of(id).text);
		if (r != -ENOENT)
			expect_ok(r);
	}
}

static void run_trial(struct shape shape)
{
	struct trial trial = { shape, .seed = 1 };
	size_t size = (size_t)1 << (shape.chunk_shift + THR_SECTOR_SHIFT);
	struct rig *rig = &trial.rig;
	unsigned int round;

	shim.log = tap_hold_log;
	trial.data = memset(must_alloc(1, size), !shape.zero, size);
	rig_init(rig, 1, shape.mib * MIB);
	rig->config.chunk_shift = shape.chunk_shift;
	rig->config.sectors = VOLUME_CHUNKS << shape.chunk_shift;
	rig->config.mode = shape.mode;
	rig->stub = stub_master(rig->config.sectors, shape.zero);
	expect_ok(rig_open(rig));
	expect_ok(thr_setting_set(rig->pool, "on_full", "error"));

	for (round = 0; round < ROUNDS; round++) {
		fill(&trial);
		rig_reopen(rig, false);
		delete_some(&trial, 2);
		expect_ok(drive_settle(rig->pool));
	}
	fill(&trial);
	/* Snapshots themselves go on into the reserve. */
	for (round = 0; take(&trial);)
		round++;
	expect_within(round, 1000, INT_MAX);
	rig_reopen(rig, false);
	expect_ok(thr_check(rig->pool, NULL));

	delete_some(&trial, 2);
	rig_reopen(rig, false);
	delete_some(&trial, 1);
	expect_ok(drive_settle(rig->pool));
	expect_equal(rig_figure(rig, thr_space_used), 0);
	rig_destroy(rig);
	free(trial.data);
}

static void captures(void)
{
	unsigned int shift;

	for (shift = 0; shift <= THR_MAX_CHUNK_SHIFT; shift += 2 + !shift)
		run_trial((struct shape){ shift, 8 + 4 * shift });
}

static void redirects(void)
{
	run_trial((struct shape){ 0, 16, THR_MODE_ROW });
	run_trial((struct shape){ 3, 64, THR_MODE_AUTO });
	run_trial((struct shape){ 11, 32, THR_MODE_ROW });
}

static void entries_alone(void)
{
	run_trial((struct shape){ 0, 8, .zero = true });
	run_trial((struct shape){ 3, 24, .zero = true });
	run_trial((struct shape){ 0, 16, THR_MODE_ROW, .zero = true });
}

static void overlays(void)
{
	run_trial((struct shape){ 0, 16, .overlay = true });
	run_trial((struct shape){ 3, 16, .zero = true, .overlay = true });
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "captures", captures },
		{ "redirects", redirects },
		{ "entries-alone", entries_alone },
		{ "overlays", overlays },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

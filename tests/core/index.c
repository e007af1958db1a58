// SPDX-License-Identifier: GPL-2.0-only
/*
 * The index against a flat scan of the log. Windows are tiny, so that a few
 * thousand entries make many levels.
 */

#include <stdlib.h>

#include "rig.h"

#define MAX_CHUNKS	2048
#define SPANS		600
#define SEEDS		6

struct logged {
	u64 chunk, span, location;
};

struct trial {
	struct rig rig;
	u64 seed;
	unsigned int chunks;
	unsigned int stride;		/* spreads the chunks over the volume */
	struct logged *log;
	unsigned int count;
	u64 live[SPANS];		/* snapshots, oldest first */
	unsigned int nr_live;
	u64 span;
	u64 captured[MAX_CHUNKS];	/* the span of each chunk's last entry */
	unsigned int levels;
	bool purged;
};

struct found {
	const struct trial *trial;
	const struct thr_scan *scan;
	struct logged first[MAX_CHUNKS];
};

static void note_first(void *context, const struct thr_entry *entry)
{
	struct found *found = context;
	struct logged *first;

	expect_within(entry->chunk, found->scan->first, found->scan->last);
	expect(entry->span >= found->scan->since);
	first = &found->first[entry->chunk / found->trial->stride];
	if (!first->span || entry->span < first->span)
		*first = (struct logged){ entry->chunk, entry->span, entry->location };
}

static void flat_scan(const struct trial *trial, u64 since, struct logged *first)
{
	unsigned int i;

	memset(first, 0, trial->chunks * sizeof(*first));
	for (i = trial->count; i && trial->log[i - 1].span >= since; i--)
		first[trial->log[i - 1].chunk / trial->stride] = trial->log[i - 1];
}

static void compare_range(struct trial *trial, struct thr_scan scan, const struct logged *wanted)
{
	static struct found found;
	unsigned int i;

	found = (struct found){ trial, &scan };
	scan.visit = note_first;
	scan.context = &found;
	expect_ok(thr_index_scan(trial->rig.pool, &scan));

	for (i = 0; i < trial->chunks; i++) {
		const struct logged *got = &found.first[i], *want = &wanted[i];

		if (!want->span || want->span >= scan.until) {
			expect(!got->span || got->span >= scan.until);
		} else if (want->chunk > scan.last) {
			expect(scan.next <= want->chunk);
		} else if (want->chunk >= scan.first) {
			expect_equal(got->span, want->span);
			expect_equal(got->location, want->location);
		}
	}
}

static void compare(struct trial *trial, u64 since)
{
	static struct logged wanted[MAX_CHUNKS];
	struct thr_pool *pool = trial->rig.pool;
	u64 end = thr_volume_chunks(pool), first = random_below(&trial->seed, end);
	unsigned int i;

	flat_scan(trial, since, wanted);
	mutex_lock(&pool->lock);
	compare_range(trial, (struct thr_scan){ 0, end - 1, since, U64_MAX }, wanted);
	compare_range(trial, (struct thr_scan){
		first, first + random_below(&trial->seed, end - first), since,
		since + 1 + random_below(&trial->seed, trial->span + 1 - since)
	}, wanted);
	for (i = 0; i < 16; i++) {
		u64 index = random_below(&trial->seed, trial->chunks);
		struct thr_entry entry;

		expect_equal(thr_index_find(pool, index * trial->stride, since, &entry),
			     wanted[index].span ? 0 : -ENOENT);
		if (wanted[index].span)
			expect_equal(entry.location, wanted[index].location);
	}
	mutex_unlock(&pool->lock);
}

/* The log follows the rule for owing a capture, and takes only locations from the core. */
static void write_chunk(struct trial *trial, unsigned int index)
{
	u64 chunk = (u64)index * trial->stride;
	u64 before = trial->rig.pool->counters[THR_CAPTURED];
	bool owes = trial->nr_live && trial->captured[index] < trial->live[trial->nr_live - 1];

	rig_write(&trial->rig, &chunk, 1);
	expect_equal(trial->rig.pool->counters[THR_CAPTURED] - before, owes);
	if (!owes)
		return;
	trial->captured[index] = trial->span;
	trial->log[trial->count++] = (struct logged){
		chunk, trial->span, trial->rig.batch.items[0].entry.location
	};
}

static void delete_any(struct trial *trial)
{
	unsigned int i = random_below(&trial->seed, trial->nr_live--);

	rig_delete(&trial->rig, trial->live[i]);
	memmove(&trial->live[i], &trial->live[i + 1], (trial->nr_live - i) * sizeof(u64));
}

static void work_a_little(struct trial *trial)
{
	struct thr_pool *pool = trial->rig.pool;
	u64 entries = rig_figure(&trial->rig, thr_index_entries);
	struct thr_key key = thr_key(THR_KEY_OPEN, trial->levels, 0, 0);
	unsigned int steps = random_below(&trial->seed, 24);
	struct thr_run run;

	while (steps--)
		expect_within(thr_work_step(pool, THR_JOB_RECLAIM | THR_JOB_INDEX), 0, 1);
	trial->purged |= rig_figure(&trial->rig, thr_index_entries) < entries;

	mutex_lock(&pool->lock);
	if (!thr_run_next(pool, &key, true, &run))
		trial->levels = thr_key_first(key) + 1;
	mutex_unlock(&pool->lock);
}

static void run_span(struct trial *trial, unsigned int writes, bool skewed)
{
	u64 *seed = &trial->seed;
	unsigned int i;

	trial->span = rig_snapshot(&trial->rig, 1 + random_below(seed, 3));
	trial->live[trial->nr_live++] = trial->span;
	for (i = random_below(seed, writes); i; i--) {
		bool hot = skewed && !one_in(seed, 5);

		write_chunk(trial, random_below(seed, trial->chunks / (hot ? 5 : 1)));
		if (trial->nr_live && one_in(seed, 2 * writes))
			delete_any(trial);
	}

	/* A purge waits until most entries are dead. */
	if (trial->span % 200 == 150)
		while (trial->nr_live > 4)
			delete_any(trial);
	work_a_little(trial);
	if (one_in(seed, 30))
		rig_reopen(&trial->rig, one_in(seed, 2));
	for (i = 0; trial->nr_live && i < 2; i++)
		compare(trial, trial->live[random_below(seed, trial->nr_live)]);
}

static void run_trials(struct thr_window_policy policy, unsigned int chunks, unsigned int writes,
		       unsigned int levels)
{
	unsigned int seed, i;

	for (seed = 1; seed <= SEEDS; seed++) {
		struct trial *trial = must_alloc(1, sizeof(*trial));

		trial->seed = seed;
		trial->chunks = chunks;
		trial->stride = seed % 3 ? 1 : 1000003;
		trial->log = must_alloc(SPANS * writes, sizeof(*trial->log));
		rig_init(&trial->rig, (u64)chunks * trial->stride, 256 * MIB);
		trial->rig.config.windows = policy;
		trial->rig.cache_blocks = seed % 2 ? 8 : 1024;
		expect_ok(rig_open(&trial->rig));

		while (trial->span < SPANS)
			run_span(trial, writes, seed % 2);
		expect_ok(drive_settle(trial->rig.pool));
		for (i = 0; i < trial->nr_live; i++)
			compare(trial, trial->live[i]);
		expect_within(trial->levels, levels, THR_MAX_LEVELS);
		expect(trial->purged);

		rig_destroy(&trial->rig);
		free(trial->log);
		free(trial);
	}
}

static void adaptive(void)
{
	run_trials((struct thr_window_policy){ 4, 16, 1, 180 }, 60, 24, 5);
}

static void fixed(void)
{
	run_trials((struct thr_window_policy){ 8, 8, 0, 0 }, 100, 16, 8);
}

static void runs_of_many_blocks(void)
{
	run_trials((struct thr_window_policy){ 128, 512, 1, 150 }, MAX_CHUNKS, 80, 4);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "adaptive", adaptive },
		{ "fixed", fixed },
		{ "long-runs", runs_of_many_blocks },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

// SPDX-License-Identifier: GPL-2.0-only
/* Runs, and the index that is made of them. */

#include "fixture.h"
#include "levels.h"

#define RUN_CHUNKS	500
#define RUN_SPANS	3
#define RUN_KEY		thr_key(THR_KEY_OPEN, 9, 1, 0)

/* Every tenth chunk, in spans 2, 4 and 6. */
static struct thr_entry run_entry(unsigned int i)
{
	return (struct thr_entry){
		.chunk = i / RUN_SPANS * 10, .span = 2 + i % RUN_SPANS * 2,
		.location = i, .csum = i * 0x9e3779b97f4a7c15ULL,
	};
}

static struct thr_run write_run(struct kunit *test)
{
	struct thr_run_writer *writer = &pool_of(test)->index->dealer.up;
	unsigned int i;

	thr_run_begin(writer, 2, 6);
	for (i = 0; i < RUN_CHUNKS * RUN_SPANS; i++) {
		struct thr_entry entry = run_entry(i);

		ASSERT_OK(test, thr_run_add(pool_of(test), writer, &entry));
	}
	ASSERT_OK(test, thr_run_publish(pool_of(test), writer, RUN_KEY));
	KUNIT_ASSERT_GT(test, pool_of(test)->counters[THR_RUN_BLOCKS], 2);
	return writer->run;
}

static void a_run_reads_back_in_order(struct kunit *test)
{
	struct thr_run_reader *reader = &pool_of(test)->index->merge.readers[0];
	unsigned int i;

	ASSERT_OK(test, thr_run_open(pool_of(test), reader, write_run(test).id));
	for (i = 0; !reader->done; i++) {
		struct thr_entry entry = run_entry(i);

		ASSERT_OK(test, memcmp(&reader->entry, &entry, sizeof(entry)));
		ASSERT_OK(test, thr_run_advance(pool_of(test), reader));
	}
	KUNIT_EXPECT_EQ(test, i, RUN_CHUNKS * RUN_SPANS);
}

static void keep_span(void *context, const struct thr_entry *entry)
{
	u64 *span = context;

	*span = min(*span, entry->span);
}

static void fences_lead_to_the_first_entry(struct kunit *test)
{
	u64 run = write_run(test).id, chunk, since, span;

	for (chunk = 0; chunk <= RUN_CHUNKS * 10; chunk += 5) {
		for (since = 1; since <= 7; since += 2) {
			struct thr_scan scan = {
				chunk, chunk, since, U64_MAX, keep_span, &span, U64_MAX
			};
			bool exists = !((u32)chunk % 10) && chunk < RUN_CHUNKS * 10 && since < 7;

			span = U64_MAX;
			ASSERT_OK(test, thr_run_scan(pool_of(test), run, &scan));
			KUNIT_ASSERT_EQ(test, span, exists ? since + 1 : U64_MAX);
		}
	}
}

static void a_withdrawn_run_is_shredded(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	struct thr_run run = write_run(test);
	u64 blocks = pool->counters[THR_RUN_BLOCKS];

	ASSERT_OK(test, thr_run_withdraw(pool, RUN_KEY, &run));
	while (blocks--)
		ASSERT_OK(test, thr_run_shred(pool, run.id));
	KUNIT_EXPECT_EQ(test, thr_run_shred(pool, run.id), -ENOENT);
	KUNIT_EXPECT_EQ(test, thr_index_entries(pool), 0);
	KUNIT_EXPECT_EQ(test, thr_index_sectors(pool), 0);
}

static void a_sketch_counts_chunks_not_entries(struct kunit *test)
{
	struct thr_run_writer *writer = &pool_of(test)->index->dealer.up;
	struct thr_entry entry = {};

	thr_run_begin(writer, 1, 2);
	for (entry.chunk = 0; entry.chunk < 10000; entry.chunk++)
		for (entry.span = 1; entry.span <= 2; entry.span++)
			ASSERT_OK(test, thr_run_add(pool_of(test), writer, &entry));
	KUNIT_EXPECT_GT(test, thr_sketch_distinct(writer->sketch), 9000);
	KUNIT_EXPECT_LT(test, thr_sketch_distinct(writer->sketch), 11000);
}

static struct kunit_case run_cases[] = {
	KUNIT_CASE(a_run_reads_back_in_order),
	KUNIT_CASE(fences_lead_to_the_first_entry),
	KUNIT_CASE(a_withdrawn_run_is_shredded),
	KUNIT_CASE(a_sketch_counts_chunks_not_entries),
	{}
};

static struct kunit_suite run_suite = {
	.name = "thresher-run",
	.init = fixture_init_locked,
	.exit = fixture_exit,
	.test_cases = run_cases,
};

static void windows_close_by_redundancy_or_size(struct kunit *test)
{
	const struct thr_window_policy policy = THR_BVSM_POLICY;

	KUNIT_EXPECT_FALSE(test, thr_window_is_due(&policy, 0, 8191, 1));
	KUNIT_EXPECT_TRUE(test, thr_window_is_due(&policy, 0, 9000, 5000));
	KUNIT_EXPECT_FALSE(test, thr_window_is_due(&policy, 0, 9000, 5001));
	KUNIT_EXPECT_TRUE(test, thr_window_is_due(&policy, 0, 65536, 65536));
	KUNIT_EXPECT_FALSE(test, thr_window_is_due(&policy, 1, 65536, 65536));
}

#define SPANS 60

/* Chunk n is written in every n-th span, with the span as its value. */
static void write_history(struct kunit *test)
{
	unsigned int span, chunk;

	for (span = 1; span <= SPANS; span++) {
		take(test, 1);
		for (chunk = 1; chunk < FIXTURE_CHUNKS; chunk++)
			if (!(span % chunk))
				write_chunk(test, chunk, span);
		ASSERT_OK(test, drive_work(pool_of(test), THR_JOB_INDEX));
	}
}

static void check_snapshot(struct kunit *test, unsigned int id)
{
	unsigned int chunk;

	for (chunk = 1; chunk < FIXTURE_CHUNKS; chunk++)
		KUNIT_ASSERT_EQ(test, read_chunk(test, id, chunk),
				rounddown(id - 1, chunk) ?: FIRST_VALUE);
}

static void lookups_climb_the_levels(struct kunit *test)
{
	unsigned int id;

	write_history(test);
	KUNIT_EXPECT_GT(test, thr_index_stats(pool_of(test)->index)->windows, 20);
	ASSERT_OK(test, fixture_crash(test));
	for (id = 1; id <= SPANS; id += 3)
		check_snapshot(test, id);
}

static void the_dead_are_purged(struct kunit *test)
{
	unsigned int id;
	char spec[8];

	write_history(test);
	for (id = 1; id <= SPANS; id++) {
		snprintf(spec, sizeof(spec), "%u", id);
		if (id != 40)
			ASSERT_OK(test, thr_snapshot_delete(pool_of(test), spec));
	}
	ASSERT_OK(test, drive_settle(pool_of(test)));
	KUNIT_EXPECT_LT(test, thr_index_entries(pool_of(test)), FIXTURE_CHUNKS);
	check_snapshot(test, 40);
}

static struct kunit_case index_cases[] = {
	KUNIT_CASE(windows_close_by_redundancy_or_size),
	KUNIT_CASE(lookups_climb_the_levels),
	KUNIT_CASE(the_dead_are_purged),
	{}
};

static struct kunit_suite index_suite = {
	.name = "thresher-index",
	.init = fixture_init,
	.exit = fixture_exit,
	.test_cases = index_cases,
};

kunit_test_suites(&run_suite, &index_suite);

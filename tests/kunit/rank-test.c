// SPDX-License-Identifier: GPL-2.0-only
/* Snapshots, ranks, and what lives and dies with them. */

#include "fixture.h"

static u64 live(struct kunit *test, unsigned int rank)
{
	return pool_of(test)->regions[rank].live;
}

static void delete_and_settle(struct kunit *test, const char *spec)
{
	ASSERT_OK(test, thr_snapshot_delete(pool_of(test), spec));
	ASSERT_OK(test, drive_settle(pool_of(test)));
}

static void names_are_checked(struct kunit *test)
{
	static const char *const bad[] = { "", "123", "-a", "a b", "a/b", "caf\xe9" };
	char name[THR_NAME_SIZE + 1] = {};
	unsigned int i;
	u64 id;

	for (i = 0; i < ARRAY_SIZE(bad); i++)
		KUNIT_EXPECT_FALSE(test, thr_name_is_valid(bad[i]));
	KUNIT_EXPECT_TRUE(test, thr_name_is_valid("1.Az_+:-"));
	KUNIT_EXPECT_FALSE(test, thr_name_is_valid(memset(name, 'a', THR_NAME_SIZE)));

	ASSERT_OK(test, thr_snapshot_take(pool_of(test), 1, name + 1, &id));
	KUNIT_EXPECT_EQ(test, thr_snapshot_take(pool_of(test), 1, name + 1, &id), -EEXIST);
	delete_and_settle(test, name + 1);
	ASSERT_OK(test, thr_snapshot_take(pool_of(test), 1, name + 1, &id));
	KUNIT_EXPECT_EQ(test, id, 2);
}

static void a_capture_goes_to_the_highest_rank_that_needs_it(struct kunit *test)
{
	take(test, 3);
	write_chunk(test, 1, 1);
	take(test, 1);
	write_chunk(test, 1, 2);
	write_chunk(test, 2, 2);
	KUNIT_EXPECT_EQ(test, live(test, 3), 2);
	KUNIT_EXPECT_EQ(test, live(test, 1), 1);

	delete_and_settle(test, "2");
	KUNIT_EXPECT_EQ(test, live(test, 3), 2);
	KUNIT_EXPECT_EQ(test, live(test, 1), 0);
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_REPACKED], 0);
}

static void one_copy_serves_all_until_the_last_goes(struct kunit *test)
{
	take(test, 1);
	take(test, 2);
	take(test, 1);
	write_chunk(test, 1, 1);
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_CAPTURED], 1);

	delete_and_settle(test, "2");
	delete_and_settle(test, "3");
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 1), FIRST_VALUE);
	delete_and_settle(test, "1");
	KUNIT_EXPECT_EQ(test, pool_of(test)->space.devices[0].used_blocks, 0);
}

static void zeros_take_an_entry_and_no_space(struct kunit *test)
{
	write_chunk(test, 1, 0);
	take(test, 1);
	write_chunk(test, 1, 1);
	KUNIT_EXPECT_EQ(test, live(test, 1), 1);
	KUNIT_EXPECT_EQ(test, pool_of(test)->regions[1].stored, 0);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 1), 0);
}

static void shared_data_counts_only_for_both(struct kunit *test)
{
	static char *const specs[] = { "1", "2" };
	u64 sectors;

	take(test, 1);
	write_chunk(test, 1, 1);
	take(test, 1);
	write_chunk(test, 2, 1);
	ASSERT_OK(test, thr_usage(pool_of(test), specs, 1, &sectors));
	KUNIT_EXPECT_EQ(test, sectors, THR_BLOCK_SECTORS);
	ASSERT_OK(test, thr_usage(pool_of(test), specs + 1, 1, &sectors));
	KUNIT_EXPECT_EQ(test, sectors, 0);
	ASSERT_OK(test, thr_usage(pool_of(test), specs, 2, &sectors));
	KUNIT_EXPECT_EQ(test, sectors, 2 * THR_BLOCK_SECTORS);
}

/* Asks for a sector more than there is, and returns what the search ends with. */
static int evict(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	u64 evicted = pool->counters[THR_EVICTED];
	struct thr_eviction eviction = { .deletions = pool->work.deletions };
	int r;

	ASSERT_OK(test, drive_settle(pool));
	thr_pool_lock_all(pool);
	do {
		r = thr_evict_step(pool, &eviction, thr_space_left(pool) + 1);
	} while (r > 0 && pool->counters[THR_EVICTED] == evicted);
	thr_pool_unlock_all(pool);
	return r;
}

static void eviction_takes_the_oldest_of_the_lowest_rank(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	unsigned int i;

	for (i = 1; i <= 4; i++) {
		take(test, i == 1 ? 2 : 1);
		write_chunk(test, 1, i);
	}
	ASSERT_OK(test, thr_snapshot_hold(pool, "2", THR_HOLD_FIRM));
	KUNIT_EXPECT_EQ(test, thr_snapshot_delete(pool, "2"), -EBUSY);

	KUNIT_EXPECT_EQ(test, evict(test), 1);
	KUNIT_EXPECT_EQ(test, thr_snapshot_rank(pool, "3", 3), -ENOENT);
	KUNIT_EXPECT_EQ(test, thr_snapshot_rank(pool, "4", 3), 0);
	KUNIT_EXPECT_EQ(test, evict(test), 1);
	KUNIT_EXPECT_EQ(test, thr_snapshot_rank(pool, "1", 3), -ENOENT);
	KUNIT_EXPECT_EQ(test, evict(test), 1);
	KUNIT_EXPECT_EQ(test, evict(test), 0);
}

static void eviction_spares_what_frees_nothing(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);

	take(test, 1);
	take(test, 1);
	write_chunk(test, 1, 1);
	take(test, 1);
	ASSERT_OK(test, thr_snapshot_hold(pool, "2", THR_HOLD_FIRM));
	KUNIT_EXPECT_EQ(test, evict(test), 0);
	KUNIT_EXPECT_EQ(test, pool->counters[THR_SNAPSHOTS], 3);

	ASSERT_OK(test, thr_snapshot_hold(pool, "2", THR_HOLD_YIELDING));
	KUNIT_EXPECT_EQ(test, evict(test), 1);
	KUNIT_EXPECT_EQ(test, pool->counters[THR_SNAPSHOTS], 1);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 3, 1), 1);
}

static void the_cmt_is_only_a_cache(struct kunit *test)
{
	struct drive_request request = { THR_BLOCK_SECTORS, THR_BLOCK_SECTORS };

	take(test, 1);
	KUNIT_EXPECT_FALSE(test, drive_is_direct(pool_of(test), &request));
	write_chunk(test, 1, 1);
	KUNIT_EXPECT_TRUE(test, drive_is_direct(pool_of(test), &request));

	thr_pool_shrink(pool_of(test), 1024);
	KUNIT_EXPECT_FALSE(test, drive_is_direct(pool_of(test), &request));
	write_chunk(test, 1, 2);
	KUNIT_EXPECT_TRUE(test, drive_is_direct(pool_of(test), &request));
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_CAPTURED], 1);
}

static struct kunit_case rank_cases[] = {
	KUNIT_CASE(names_are_checked),
	KUNIT_CASE(a_capture_goes_to_the_highest_rank_that_needs_it),
	KUNIT_CASE(one_copy_serves_all_until_the_last_goes),
	KUNIT_CASE(zeros_take_an_entry_and_no_space),
	KUNIT_CASE(shared_data_counts_only_for_both),
	KUNIT_CASE(eviction_takes_the_oldest_of_the_lowest_rank),
	KUNIT_CASE(eviction_spares_what_frees_nothing),
	KUNIT_CASE(the_cmt_is_only_a_cache),
	{}
};

static struct kunit_suite rank_suite = {
	.name = "thresher-rank",
	.init = fixture_init,
	.exit = fixture_exit,
	.test_cases = rank_cases,
};

kunit_test_suite(rank_suite);

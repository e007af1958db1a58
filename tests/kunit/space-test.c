// SPDX-License-Identifier: GPL-2.0-only
/* Free space. */

#include "fixture.h"

static int take_blocks(struct kunit *test, unsigned int blocks, u64 *address)
{
	return thr_space_alloc(pool_of(test), THR_USE_APPEND, blocks, &blocks, address);
}

static void extents_never_overlap(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	unsigned int size = pool->space.devices[0].blocks;
	unsigned long *taken = kunit_kcalloc(test, BITS_TO_LONGS(size), sizeof(long), GFP_KERNEL);
	u64 seed = 0, address;

	KUNIT_ASSERT_NOT_NULL(test, taken);
	while (thr_space_ready(pool)) {
		unsigned int most = 1 + next_random(&seed) % THR_ZONE_BLOCKS, blocks = most;

		ASSERT_OK(test, thr_space_alloc(pool, THR_USE_APPEND, 1, &blocks, &address));
		KUNIT_ASSERT_TRUE(test, blocks && blocks <= most);
		KUNIT_ASSERT_TRUE(test, thr_space_contains(pool, address, blocks));
		KUNIT_ASSERT_EQ(test, find_next_bit(taken, address + blocks, address),
				address + blocks);
		bitmap_set(taken, address, blocks);
	}
	KUNIT_EXPECT_EQ(test, thr_space_used(pool), thr_space_total(pool));
	KUNIT_EXPECT_EQ(test, take_blocks(test, 1, &address), -ENOSPC);
}

static void freed_space_waits_for_a_checkpoint(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	u64 small, first, address;

	/* This leaves room for the tree, in a zone that no whole one fits in. */
	ASSERT_OK(test, take_blocks(test, 1, &small));
	ASSERT_OK(test, take_blocks(test, THR_ZONE_BLOCKS, &first));
	while (!take_blocks(test, THR_ZONE_BLOCKS, &address))
		KUNIT_ASSERT_NE(test, address, first);

	ASSERT_OK(test, thr_space_free(pool, first, THR_ZONE_BLOCKS));
	KUNIT_EXPECT_EQ(test, take_blocks(test, THR_ZONE_BLOCKS, &address), -ENOSPC);
	ASSERT_OK(test, thr_pool_checkpoint(pool));
	ASSERT_OK(test, take_blocks(test, THR_ZONE_BLOCKS, &address));
	KUNIT_EXPECT_EQ(test, address, first);
}

static void a_checkpoint_keeps_what_was_taken(struct kunit *test)
{
	u64 kept, lost, used;

	ASSERT_OK(test, take_blocks(test, 10, &kept));
	ASSERT_OK(test, thr_pool_checkpoint(pool_of(test)));
	used = thr_space_used(pool_of(test));
	ASSERT_OK(test, take_blocks(test, THR_ZONE_BLOCKS, &lost));
	ASSERT_OK(test, fixture_crash(test));

	KUNIT_EXPECT_EQ(test, thr_space_used(pool_of(test)), used);
	KUNIT_EXPECT_EQ(test, thr_space_claim(pool_of(test), lost, THR_ZONE_BLOCKS), 0);
	KUNIT_EXPECT_EQ(test, thr_space_claim(pool_of(test), kept + 9, 1), -EIO);
}

static void freeing_twice_fails_the_pool(struct kunit *test)
{
	u64 address;

	ASSERT_OK(test, take_blocks(test, 4, &address));
	ASSERT_OK(test, thr_space_free(pool_of(test), address + 3, 1));
	KUNIT_EXPECT_EQ(test, thr_space_free(pool_of(test), address, 4), -EIO);
	KUNIT_EXPECT_TRUE(test, thr_pool_failed(pool_of(test)));
}

static void only_allocated_blocks_are_inside(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	struct thr_device *device = &pool->space.devices[0];

	KUNIT_EXPECT_TRUE(test, thr_space_contains(pool, device->first, THR_ZONE_BLOCKS));
	KUNIT_EXPECT_TRUE(test, thr_space_contains(pool, device->blocks - 1, 1));
	KUNIT_EXPECT_FALSE(test, thr_space_contains(pool, device->first - 1, 1));
	KUNIT_EXPECT_FALSE(test, thr_space_contains(pool, device->first + 1, THR_ZONE_BLOCKS));
	KUNIT_EXPECT_FALSE(test, thr_space_contains(pool, device->blocks, 1));
	KUNIT_EXPECT_FALSE(test, thr_space_contains(pool, U64_MAX, 1));
}

static struct kunit_case space_cases[] = {
	KUNIT_CASE(extents_never_overlap),
	KUNIT_CASE(freed_space_waits_for_a_checkpoint),
	KUNIT_CASE(a_checkpoint_keeps_what_was_taken),
	KUNIT_CASE(freeing_twice_fails_the_pool),
	KUNIT_CASE(only_allocated_blocks_are_inside),
	{}
};

static struct kunit_suite space_suite = {
	.name = "thresher-space",
	.init = fixture_init_locked,
	.exit = fixture_exit,
	.test_cases = space_cases,
};

kunit_test_suite(space_suite);

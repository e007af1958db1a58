// SPDX-License-Identifier: GPL-2.0-only
/* The B+tree. The keys are of overlays that do not exist, which the pool leaves alone. */

#include "fixture.h"

#define KEYS 400

static struct thr_key key_at(u64 head, u64 major)
{
	return thr_key(THR_KEY_OVERLAY, head, major, 0);
}

static int put(struct kunit *test, u64 major, size_t size)
{
	u8 *value = fixture_of(test)->data;

	memset(value, major + size, size);
	return thr_tree_put(pool_of(test), key_at(5, major), value, size);
}

/* A size below 0 stands for a missing key. */
static void compare(struct kunit *test, const short *sizes)
{
	struct thr_pool *pool = pool_of(test);
	u8 *value = fixture_of(test)->data;
	int last = -ENOENT, i;

	for (i = 0; i < KEYS; i++) {
		struct thr_key key = key_at(5, i);

		KUNIT_ASSERT_EQ(test, thr_tree_get_any(pool, key, value), sizes[i]);
		if (sizes[i] >= 0) {
			KUNIT_ASSERT_NULL(test, memchr_inv(value, (u8)(i + sizes[i]), sizes[i]));
			key = key_at(5, max(last + 1, 0));
			ASSERT_OK(test, thr_tree_next(pool, &key, NULL, 0));
			KUNIT_ASSERT_EQ(test, key.major, i);
			last = i;
		}
		KUNIT_ASSERT_EQ(test, thr_tree_prev(pool, &key, NULL, 0) ?: (int)key.major, last);
	}
}

static void it_matches_an_array(struct kunit *test)
{
	short *sizes = kunit_kcalloc(test, KEYS, sizeof(*sizes), GFP_KERNEL);
	unsigned int round, i;
	u64 seed = 0;

	KUNIT_ASSERT_NOT_NULL(test, sizes);
	for (i = 0; i < KEYS; i++)
		sizes[i] = -ENOENT;

	/* From mostly adding to mostly deleting, so that it grows and shrinks. */
	for (round = 0; round < 4; round++) {
		for (i = 0; i < 2 * KEYS; i++) {
			unsigned int major = next_random(&seed) % KEYS;

			if (next_random(&seed) % 3 < round) {
				sizes[major] = -ENOENT;
				ASSERT_OK(test, thr_tree_delete(pool_of(test), key_at(5, major)));
			} else {
				sizes[major] = next_random(&seed) % (THR_MAX_VALUE + 1);
				ASSERT_OK(test, put(test, major, sizes[major]));
			}
		}
		ASSERT_OK(test, thr_pool_checkpoint(pool_of(test)));
		ASSERT_OK(test, fixture_crash(test));
		compare(test, sizes);
	}
}

static void walks_stay_within_a_head(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	struct thr_key key = key_at(5, 0);

	ASSERT_OK(test, thr_tree_put(pool, key_at(4, U64_MAX), NULL, 0));
	ASSERT_OK(test, thr_tree_put(pool, key_at(6, 0), NULL, 0));
	KUNIT_EXPECT_EQ(test, thr_tree_next(pool, &key, NULL, 0), -ENOENT);
	KUNIT_EXPECT_EQ(test, thr_tree_prev(pool, &key, NULL, 0), -ENOENT);
	KUNIT_EXPECT_EQ(test, thr_tree_next_until(pool, &key, THR_KEY_FENCE, NULL, 0), -ENOENT);
	KUNIT_EXPECT_EQ(test, thr_tree_next_until(pool, &key, THR_KEY_OVERLAY, NULL, 0), 0);
	KUNIT_EXPECT_EQ(test, thr_key_first(key), 6);
}

static void a_crash_leaves_the_checkpoint(struct kunit *test)
{
	u8 value[8];

	ASSERT_OK(test, put(test, 1, 8));
	ASSERT_OK(test, thr_pool_checkpoint(pool_of(test)));
	ASSERT_OK(test, put(test, 1, 4));
	ASSERT_OK(test, put(test, 2, 4));
	KUNIT_EXPECT_EQ(test, thr_tree_get_committed(pool_of(test), key_at(5, 1), value, 8), 0);

	/* As if the cache had needed the room. */
	ASSERT_OK(test, thr_buffer_commit(&fixture_of(test)->disk));
	ASSERT_OK(test, fixture_crash(test));
	KUNIT_EXPECT_EQ(test, thr_tree_get(pool_of(test), key_at(5, 1), value, 8), 0);
	KUNIT_EXPECT_EQ(test, thr_tree_get(pool_of(test), key_at(5, 2), NULL, 0), -ENOENT);
}

static void a_value_of_the_wrong_size_is_damage(struct kunit *test)
{
	u8 value[8];

	ASSERT_OK(test, put(test, 1, 9));
	KUNIT_EXPECT_EQ(test, thr_tree_get(pool_of(test), key_at(5, 1), value, 8), -EILSEQ);
}

static void an_emptied_tree_frees_its_nodes(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	u64 used = thr_space_used(pool);
	unsigned int i;

	for (i = 0; i < KEYS; i++)
		ASSERT_OK(test, put(test, i, 1000));
	ASSERT_OK(test, thr_pool_checkpoint(pool));
	KUNIT_EXPECT_GT(test, pool->counters[THR_TREE_BLOCKS], KEYS / 4);
	for (i = 0; i < KEYS; i++)
		ASSERT_OK(test, thr_tree_delete(pool, key_at(5, i * 7 % KEYS)));
	ASSERT_OK(test, thr_pool_checkpoint(pool));
	KUNIT_EXPECT_EQ(test, thr_space_used(pool), used);
}

static struct kunit_case tree_cases[] = {
	KUNIT_CASE(it_matches_an_array),
	KUNIT_CASE(walks_stay_within_a_head),
	KUNIT_CASE(a_crash_leaves_the_checkpoint),
	KUNIT_CASE(a_value_of_the_wrong_size_is_damage),
	KUNIT_CASE(an_emptied_tree_frees_its_nodes),
	{}
};

static struct kunit_suite tree_suite = {
	.name = "thresher-tree",
	.init = fixture_init_locked,
	.exit = fixture_exit,
	.test_cases = tree_cases,
};

kunit_test_suite(tree_suite);

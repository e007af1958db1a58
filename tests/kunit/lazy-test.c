// SPDX-License-Identifier: GPL-2.0-only
/* Diffs under the kernel's own LZ4, lazy snapshots, and the scrub. */

#include "fixture.h"

#define SIZE	THR_BLOCK_SIZE
#define SPANS	12
#define CHUNKS	16

static u8 *noise(struct kunit *test, u64 seed)
{
	u32 *words = kunit_kmalloc(test, SIZE, GFP_KERNEL);
	unsigned int i;

	KUNIT_ASSERT_NOT_NULL(test, words);
	seed <<= 32;
	for (i = 0; i < SIZE / sizeof(*words); i++)
		words[i] = next_random(&seed);
	return (u8 *)words;
}

/* Codes @chunk against the noise of seed 1, and expects it back. */
static struct thr_code round_trip(struct kunit *test, const u8 *chunk)
{
	u8 *coded = noise(test, 0), *decoded = noise(test, 1);
	struct thr_code code = {};
	enum thr_method method;

	code.bytes = thr_diff_encode(chunk, noise(test, 1), SIZE, coded,
				     pool_of(test)->work.compressor, &method);
	code.method = method;
	thr_diff_decode(&code, coded, decoded, SIZE, noise(test, 0));
	KUNIT_EXPECT_EQ(test, memcmp(decoded, chunk, SIZE), 0);
	return code;
}

static void each_chunk_gets_its_smallest_code(struct kunit *test)
{
	u8 *chunk = noise(test, 1);
	struct thr_code code;

	memcpy(chunk + 1000, noise(test, 2), 64);
	code = round_trip(test, chunk);
	KUNIT_EXPECT_EQ(test, code.method, THR_METHOD_DIFF);
	KUNIT_EXPECT_LT(test, code.bytes, 128);

	KUNIT_EXPECT_EQ(test, round_trip(test, memset(chunk, 7, SIZE)).method, THR_METHOD_LZ4);
	code = round_trip(test, noise(test, 2));
	KUNIT_EXPECT_EQ(test, code.method, THR_METHOD_RAW);
	KUNIT_EXPECT_EQ(test, code.bytes, SIZE);
}

static void garbage_decodes_within_bounds(struct kunit *test)
{
	u8 *chunk = noise(test, 0), *scratch = noise(test, 0), *garbage = noise(test, 3);
	struct thr_code code = { .method = THR_METHOD_DIFF };

	/* It ends where its allocation does, so that KASAN sees any read past it. */
	for (code.bytes = 1; code.bytes < 200; code.bytes++) {
		*chunk = 1;
		thr_diff_decode(&code, garbage + SIZE - code.bytes, chunk, SIZE, scratch);
		KUNIT_ASSERT_NULL(test, memchr_inv(chunk, 0, SIZE));
	}
}

/* Noise, whose first byte is the span in which it was written. */
static void write_history(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);
	struct drive_request request = { .sectors = THR_BLOCK_SECTORS, .data = noise(test, 1) };
	unsigned int span, chunk;

	ASSERT_OK(test, thr_setting_set(fixture->pool, "diff_window", "0"));
	for (span = 0; span <= SPANS; span++) {
		if (span)
			take(test, 0);
		*(u8 *)request.data = span;
		for (chunk = 0; chunk < CHUNKS; chunk++) {
			request.sector = chunk << THR_BLOCK_SHIFT;
			ASSERT_OK(test, drive_write(fixture->pool, &fixture->batch, VOLUME_VIEW,
						    &request, 1));
		}
	}
	ASSERT_OK(test, drive_settle(fixture->pool));
}

static void check_snapshot(struct kunit *test, u64 id)
{
	u8 *wanted = noise(test, 1);
	unsigned int chunk;
	void *data;

	*wanted = id - 1;
	for (chunk = 0; chunk < CHUNKS; chunk++) {
		ASSERT_OK(test, thr_view_read(pool_of(test), &fixture_of(test)->batch,
					      (struct thr_view){ id }, chunk << THR_BLOCK_SHIFT,
					      THR_BLOCK_SECTORS, &data));
		ASSERT_OK(test, memcmp(data, wanted, SIZE));
	}
}

static void lazy_snapshots_become_diffs(struct kunit *test)
{
	u64 id;

	write_history(test);
	KUNIT_EXPECT_EQ(test, pool_of(test)->regions[1].stored, CHUNKS);
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_PACKED_SLOTS], (SPANS - 1) * CHUNKS);
	KUNIT_EXPECT_LT(test, pool_of(test)->counters[THR_PACKED_BYTES], SPANS * CHUNKS * 64);
	ASSERT_OK(test, fixture_crash(test));
	for (id = 1; id <= SPANS; id++)
		check_snapshot(test, id);
}

static void a_deleted_checkpoint_stays_for_its_diffs(struct kunit *test)
{
	write_history(test);
	ASSERT_OK(test, thr_snapshot_delete(pool_of(test), "1"));
	ASSERT_OK(test, drive_settle(pool_of(test)));
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_SNAPSHOTS], SPANS - 1);
	KUNIT_EXPECT_EQ(test, pool_of(test)->regions[1].stored, CHUNKS);
	check_snapshot(test, 7);
}

static bool is_flagged(struct kunit *test, u64 id)
{
	struct thr_pool *pool = pool_of(test);
	struct thr_snapshot snapshot = {};

	mutex_lock(&pool->lock);
	KUNIT_EXPECT_EQ(test, thr_snapshot_get(pool, id, &snapshot), 0);
	mutex_unlock(&pool->lock);
	return thr_snapshot_is_damaged(pool, &snapshot);
}

static void scrub(struct kunit *test)
{
	ASSERT_OK(test, thr_scrub_begin(pool_of(test)));
	ASSERT_OK(test, drive_work(pool_of(test), THR_JOB_SCRUB));
}

static void a_scrub_flags_the_readers_of_damage(struct kunit *test)
{
	u8 *slot;

	take(test, 1);
	write_chunk(test, 3, 1);
	take(test, 1);
	take(test, 1);
	write_chunk(test, 3, 2);
	take(test, 1);
	slot = last_slot(test, 1);

	*slot ^= 1;
	scrub(test);
	KUNIT_EXPECT_TRUE(test, is_flagged(test, 2) && is_flagged(test, 3));
	KUNIT_EXPECT_FALSE(test, is_flagged(test, 1) || is_flagged(test, 4));
	*slot ^= 1;
	scrub(test);
	KUNIT_EXPECT_FALSE(test, is_flagged(test, 2) || is_flagged(test, 3));
}

static struct kunit_case lazy_cases[] = {
	KUNIT_CASE(each_chunk_gets_its_smallest_code),
	KUNIT_CASE(garbage_decodes_within_bounds),
	KUNIT_CASE(lazy_snapshots_become_diffs),
	KUNIT_CASE(a_deleted_checkpoint_stays_for_its_diffs),
	KUNIT_CASE(a_scrub_flags_the_readers_of_damage),
	{}
};

static struct kunit_suite lazy_suite = {
	.name = "thresher-lazy",
	.init = fixture_init,
	.exit = fixture_exit,
	.test_cases = lazy_cases,
};

kunit_test_suite(lazy_suite);

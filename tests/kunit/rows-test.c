// SPDX-License-Identifier: GPL-2.0-only
/* Packed entries. */

#include "fixture.h"

#define ROWS 8

static struct thr_disk_rows *new_rows(struct kunit *test)
{
	struct thr_disk_rows *rows = kunit_kzalloc(test, THR_MAX_VALUE, GFP_KERNEL);

	KUNIT_ASSERT_NOT_NULL(test, rows);
	return rows;
}

static size_t pack(struct kunit *test, const struct thr_entry *entries, unsigned int count,
		   struct thr_disk_rows *rows)
{
	struct thr_packer packer = {};
	unsigned int i;

	for (i = 0; i < count; i++)
		KUNIT_ASSERT_TRUE(test, thr_packer_add(&packer, &entries[i], THR_MAX_VALUE));
	return thr_rows_pack(&packer, entries, rows);
}

static void every_width_comes_back(struct kunit *test)
{
	struct thr_disk_rows *rows = new_rows(test);
	struct thr_entry entries[ROWS], entry;
	unsigned int bits, row, i;
	u64 seed = 0;

	for (bits = 0; bits < 64; bits++) {
		for (row = 0; row < ROWS; row++) {
			for (i = 0; i < THR_COLUMNS; i++) {
				u64 value = (u64)next_random(&seed) << 32 | next_random(&seed);

				entries[row].column[i] = ~(value >> ((bits + 11 * i) % 64));
			}
		}
		KUNIT_ASSERT_TRUE(test, thr_rows_valid(rows, pack(test, entries, ROWS, rows)));
		for (row = 0; row < ROWS; row++) {
			thr_rows_get(rows, row, THR_COLUMNS, &entry);
			ASSERT_OK(test, memcmp(&entry, &entries[row], sizeof(entry)));
		}
	}
}

static void only_differences_take_space(struct kunit *test)
{
	struct thr_entry entries[] = {
		{ .chunk = BIT_ULL(40), .span = 1000, .csum = U64_MAX },
		{ .chunk = BIT_ULL(40) + 255, .span = 1256, .csum = U64_MAX },
	};

	KUNIT_EXPECT_EQ(test, pack(test, entries, 2, new_rows(test)),
			sizeof(struct thr_disk_rows) + 2 * (1 + 2));
}

static void a_refused_entry_changes_nothing(struct kunit *test)
{
	const size_t size = sizeof(struct thr_disk_rows) + 3;
	struct thr_packer packer = {};

	KUNIT_EXPECT_TRUE(test, thr_packer_add(&packer, &(struct thr_entry){ .chunk = 1 }, size));
	KUNIT_EXPECT_TRUE(test, thr_packer_add(&packer, &(struct thr_entry){ .chunk = 2 }, size));
	KUNIT_EXPECT_FALSE(test, thr_packer_add(&packer, &(struct thr_entry){ .span = 9 }, size));
	KUNIT_EXPECT_TRUE(test, thr_packer_add(&packer, &(struct thr_entry){ .chunk = 3 }, size));
	KUNIT_EXPECT_FALSE(test, thr_packer_add(&packer, &(struct thr_entry){ .chunk = 3 }, size));
	KUNIT_EXPECT_EQ(test, packer.count, 3);
}

static void malformed_rows_are_invalid(struct kunit *test)
{
	struct thr_entry entries[] = { { .chunk = 1 }, { .chunk = 2 } };
	struct thr_disk_rows *rows = new_rows(test);
	size_t size = pack(test, entries, 2, rows);

	KUNIT_EXPECT_FALSE(test, thr_rows_valid(rows, size - 1));
	KUNIT_EXPECT_FALSE(test, thr_rows_valid(rows, sizeof(*rows) - 1));
	rows->width[3] = 9;
	KUNIT_EXPECT_FALSE(test, thr_rows_valid(rows, THR_MAX_VALUE));
	rows->width[3] = 0;
	rows->count = 0;
	KUNIT_EXPECT_FALSE(test, thr_rows_valid(rows, size));
}

static struct kunit_case rows_cases[] = {
	KUNIT_CASE(every_width_comes_back),
	KUNIT_CASE(only_differences_take_space),
	KUNIT_CASE(a_refused_entry_changes_nothing),
	KUNIT_CASE(malformed_rows_are_invalid),
	{}
};

static struct kunit_suite rows_suite = {
	.name = "thresher-rows",
	.test_cases = rows_cases,
};

kunit_test_suite(rows_suite);

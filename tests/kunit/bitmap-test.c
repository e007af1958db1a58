// SPDX-License-Identifier: GPL-2.0-only
/* Masks and sparse bitmaps. */

#include "fixture.h"

static void masks_are_little_endian_on_disk(struct kunit *test)
{
	struct thr_mask mask = {}, loaded;
	struct thr_disk_mask disk;
	const u8 *bytes = (u8 *)&disk;

	__set_bit(0, mask.bits);
	__set_bit(33, mask.bits);
	__set_bit(255, mask.bits);
	thr_mask_store(&mask, &disk);
	KUNIT_EXPECT_EQ(test, bytes[0], 0x01);
	KUNIT_EXPECT_EQ(test, bytes[4], 0x02);
	KUNIT_EXPECT_EQ(test, bytes[31], 0x80);
	thr_mask_load(&loaded, &disk);
	KUNIT_EXPECT_TRUE(test, bitmap_equal(loaded.bits, mask.bits, THR_MASK_BITS));
	KUNIT_EXPECT_EQ(test, thr_mask_weight(&loaded), 3);
}

static struct thr_piece *add_full_piece(struct kunit *test, struct thr_bitmap *bitmap, u64 bit)
{
	struct thr_piece *piece = kunit_kzalloc(test, sizeof(*piece), GFP_KERNEL);

	KUNIT_ASSERT_NOT_NULL(test, piece);
	piece->first = thr_piece_first(bit);
	bitmap_fill(piece->bits, THR_PIECE_BITS);
	thr_bitmap_insert(bitmap, piece);
	return piece;
}

static void missing_bits_are_clear_or_unknown(struct kunit *test)
{
	const u64 far = THR_MAX_SECTORS - 1;
	struct thr_bitmap bitmap;

	thr_bitmap_init(&bitmap, false);
	KUNIT_EXPECT_EQ(test, thr_bitmap_test(&bitmap, far), -ENODATA);
	thr_bitmap_init(&bitmap, true);
	KUNIT_EXPECT_EQ(test, thr_bitmap_test(&bitmap, far), 0);
	add_full_piece(test, &bitmap, far);
	KUNIT_EXPECT_EQ(test, thr_bitmap_test(&bitmap, far), 1);
	KUNIT_EXPECT_EQ(test, thr_bitmap_test(&bitmap, thr_piece_first(far) - 1), 0);
	KUNIT_EXPECT_EQ(test, thr_bitmap_test(&bitmap, thr_piece_first(far) + THR_PIECE_BITS), 0);
}

static void taken_bits_become_unknown(struct kunit *test)
{
	struct thr_bitmap bitmap;
	unsigned int i;

	thr_bitmap_init(&bitmap, true);
	for (i = 0; i < 20; i++)
		add_full_piece(test, &bitmap, i * 7 % 20 * THR_PIECE_BITS);
	for (i = 20; i; i--) {
		struct thr_piece *piece = thr_bitmap_take(&bitmap);

		KUNIT_ASSERT_NOT_NULL(test, piece);
		KUNIT_EXPECT_EQ(test, bitmap.count, i - 1);
		KUNIT_EXPECT_EQ(test, thr_bitmap_test(&bitmap, piece->first), -ENODATA);
	}
	KUNIT_EXPECT_NULL(test, thr_bitmap_take(&bitmap));
}

static void ranges_cross_pieces(struct kunit *test)
{
	struct thr_bitmap bitmap;
	struct thr_piece *second;

	thr_bitmap_init(&bitmap, true);
	add_full_piece(test, &bitmap, 0);
	second = add_full_piece(test, &bitmap, THR_PIECE_BITS);
	KUNIT_EXPECT_TRUE(test, thr_bitmap_all_set(&bitmap, 0, 2 * THR_PIECE_BITS - 1));
	KUNIT_EXPECT_FALSE(test, thr_bitmap_all_set(&bitmap, 0, 2 * THR_PIECE_BITS));

	__clear_bit(5, second->bits);
	KUNIT_EXPECT_TRUE(test, thr_bitmap_all_set(&bitmap, 9, THR_PIECE_BITS + 4));
	KUNIT_EXPECT_FALSE(test, thr_bitmap_all_set(&bitmap, 9, THR_PIECE_BITS + 5));
	KUNIT_EXPECT_TRUE(test, thr_bitmap_all_set(&bitmap, THR_PIECE_BITS + 6,
						   THR_PIECE_BITS + 6));
}

static struct kunit_case bitmap_cases[] = {
	KUNIT_CASE(masks_are_little_endian_on_disk),
	KUNIT_CASE(missing_bits_are_clear_or_unknown),
	KUNIT_CASE(taken_bits_become_unknown),
	KUNIT_CASE(ranges_cross_pieces),
	{}
};

static struct kunit_suite bitmap_suite = {
	.name = "thresher-bitmap",
	.test_cases = bitmap_cases,
};

kunit_test_suite(bitmap_suite);

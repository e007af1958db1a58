// SPDX-License-Identifier: GPL-2.0-only
/* The headers of metadata blocks, and the checksums of chunks. */

#include "fixture.h"

static void each_fault_is_named(struct kunit *test)
{
	struct thr_pool *pool = pool_of(test);
	u8 *block = fixture_of(test)->data, other[16] = {};

	KUNIT_EXPECT_STREQ(test, thr_block_fault(block, NULL, THR_KIND_RUN, 7), "no magic number");
	thr_block_stamp(pool, block, THR_KIND_RUN, 7);
	thr_block_seal(block);
	KUNIT_EXPECT_NULL(test, thr_block_fault(block, pool->uuid, THR_KIND_RUN, 7));
	KUNIT_EXPECT_NULL(test, thr_block_fault(block, NULL, THR_KIND_RUN, 7));
	KUNIT_EXPECT_STREQ(test, thr_block_fault(block, other, THR_KIND_RUN, 7),
			   "belongs to another pool");
	KUNIT_EXPECT_STREQ(test, thr_block_fault(block, NULL, THR_KIND_NODE, 7),
			   "wrong kind of block");
	KUNIT_EXPECT_STREQ(test, thr_block_fault(block, NULL, THR_KIND_RUN, 8), "wrong address");
}

static void any_flipped_byte_is_noticed(struct kunit *test)
{
	u8 *block = fixture_of(test)->data;
	unsigned int i;

	thr_block_stamp(pool_of(test), block, THR_KIND_RUN, 7);
	thr_block_seal(block);
	for (i = 0; i < THR_BLOCK_SIZE; i += i < 64 ? 1 : 29) {
		block[i] ^= BIT(i % 8);
		KUNIT_EXPECT_NOT_NULL(test, thr_block_fault(block, NULL, THR_KIND_RUN, 7));
		block[i] ^= BIT(i % 8);
	}
}

static const char *no_fault(const void *block)
{
	return NULL;
}

static int try_read(struct kunit *test, struct thr_pointer pointer, enum thr_kind kind)
{
	struct thr_block block;
	int r = thr_block_read(pool_of(test), pointer, kind, no_fault, &block);

	if (!r)
		thr_block_release(&block, false);
	return r;
}

static void only_the_block_that_was_meant_is_read(struct kunit *test)
{
	struct thr_disk *disk = &fixture_of(test)->disk;
	struct thr_pointer pointer, wrong;
	struct thr_block block;

	ASSERT_OK(test, thr_block_new(pool_of(test), THR_KIND_RUN, &pointer, &block));
	thr_block_release(&block, true);
	ASSERT_OK(test, thr_buffer_commit(disk));
	ramdisk_drop_cache(disk);
	KUNIT_EXPECT_EQ(test, try_read(test, pointer, THR_KIND_RUN), 0);
	KUNIT_EXPECT_EQ(test, try_read(test, pointer, THR_KIND_NODE), -EILSEQ);

	wrong = (struct thr_pointer){ pointer.address, pointer.generation + 1 };
	KUNIT_EXPECT_EQ(test, try_read(test, wrong, THR_KIND_RUN), -EILSEQ);
	wrong = (struct thr_pointer){ thr_address(1, pointer.address), pointer.generation };
	KUNIT_EXPECT_EQ(test, try_read(test, wrong, THR_KIND_RUN), -EILSEQ);

	ramdisk_drop_cache(disk);
	ramdisk_at(disk, pointer.address << THR_BLOCK_SHIFT)[THR_BLOCK_SIZE - 1] ^= 1;
	KUNIT_EXPECT_EQ(test, try_read(test, pointer, THR_KIND_RUN), -EILSEQ);
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_DAMAGED], 4);
}

static void only_zeros_have_the_zero_checksum(struct kunit *test)
{
	u8 *data = fixture_of(test)->data;

	KUNIT_EXPECT_EQ(test, thr_checksum(data, THR_BLOCK_SIZE), THR_CSUM_ZERO);
	data[THR_BLOCK_SIZE - 1] = 1;
	KUNIT_EXPECT_NE(test, thr_checksum(data, THR_BLOCK_SIZE), THR_CSUM_ZERO);
	/* Part of the format: xxh64 with seed 0. */
	KUNIT_EXPECT_EQ(test, thr_checksum("abc", 3), 0x44bc2cf5ad770999ULL);
}

static struct kunit_case block_cases[] = {
	KUNIT_CASE(each_fault_is_named),
	KUNIT_CASE(any_flipped_byte_is_noticed),
	KUNIT_CASE(only_the_block_that_was_meant_is_read),
	KUNIT_CASE(only_zeros_have_the_zero_checksum),
	{}
};

static struct kunit_suite block_suite = {
	.name = "thresher-block",
	.init = fixture_init_locked,
	.exit = fixture_exit,
	.test_cases = block_cases,
};

kunit_test_suite(block_suite);

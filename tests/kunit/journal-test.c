// SPDX-License-Identifier: GPL-2.0-only
/* The journal, and what recovery makes of a spoilt one. */

#include "fixture.h"

static u8 *last_journal_block(struct kunit *test, unsigned int back)
{
	u64 block = THR_JOURNAL_START + pool_of(test)->journal.position - 1 - back;

	return ramdisk_at(&fixture_of(test)->disk, block << THR_BLOCK_SHIFT);
}

static void a_capture_takes_one_flush(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);
	unsigned int flushes;

	take(test, 1);
	flushes = fixture->disk.flushes;
	write_chunk(test, 3, 1);
	KUNIT_EXPECT_EQ(test, fixture->disk.flushes, flushes + 1);
	write_chunk(test, 3, 2);
	KUNIT_EXPECT_EQ(test, fixture->disk.flushes, flushes + 1);
}

static void recovery_follows_the_journal(struct kunit *test)
{
	take(test, 1);
	write_chunk(test, 3, 1);
	take(test, 2);
	write_chunk(test, 3, 2);
	ASSERT_OK(test, thr_setting_set(pool_of(test), "low_water", "33"));
	ASSERT_OK(test, fixture_crash(test));

	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 3), FIRST_VALUE);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 2, 3), 1);
	KUNIT_EXPECT_EQ(test, read_chunk(test, THR_VOLUME, 3), 2);
	KUNIT_EXPECT_EQ(test, pool_of(test)->settings[THR_SET_LOW_WATER], 33);
}

static void a_full_journal_starts_over(struct kunit *test)
{
	unsigned int count = pool_of(test)->journal.size + 10, i;
	u64 generation = pool_of(test)->generation;

	for (i = 0; i < count; i++)
		take(test, 1);
	KUNIT_EXPECT_GT(test, pool_of(test)->generation, generation);
	ASSERT_OK(test, fixture_crash(test));
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_SNAPSHOTS], count);
}

static void a_torn_last_record_is_dropped(struct kunit *test)
{
	take(test, 1);
	take(test, 1);
	last_journal_block(test, 0)[THR_BLOCK_SIZE - 1] ^= 1;
	ASSERT_OK(test, fixture_crash(test));
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_SNAPSHOTS], 1);
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_DAMAGED], 0);
}

static void damage_to_a_sealed_record_is_refused(struct kunit *test)
{
	take(test, 1);
	ASSERT_OK(test, thr_work_rest(pool_of(test)));
	last_journal_block(test, 1)[THR_BLOCK_SIZE - 1] ^= 1;
	KUNIT_EXPECT_EQ(test, fixture_crash(test), -EILSEQ);
}

static void a_capture_that_never_arrived_is_made_again(struct kunit *test)
{
	take(test, 1);
	write_chunk(test, 3, FIRST_VALUE);
	*last_slot(test, 1) ^= 1;
	ASSERT_OK(test, fixture_crash(test));
	write_chunk(test, 3, 1);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 3), FIRST_VALUE);
}

static void a_released_capture_that_rotted_gives_an_error(struct kunit *test)
{
	take(test, 1);
	write_chunk(test, 3, 1);
	*last_slot(test, 1) ^= 1;
	ASSERT_OK(test, fixture_crash(test));
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 3), -EIO);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 4), FIRST_VALUE);
}

static void a_failed_pool_holds_back_only_what_owes(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);

	take(test, 1);
	write_chunk(test, 3, 1);
	KUNIT_EXPECT_EQ(test, thr_pool_abandon(pool_of(test)), -EINVAL);
	fixture->disk.failing = true;
	KUNIT_EXPECT_EQ(test, try_write(test, 4, 1), -EIO);
	KUNIT_EXPECT_EQ(test, read_master(test, 4), FIRST_VALUE);
	KUNIT_EXPECT_EQ(test, try_write(test, 3, 2), 0);

	KUNIT_EXPECT_EQ(test, thr_pool_abandon(pool_of(test)), 1);
	KUNIT_EXPECT_EQ(test, try_write(test, 4, 1), 0);
	fixture->disk.failing = false;
	KUNIT_EXPECT_EQ(test, thr_pool_abandon(pool_of(test)), 0);
	ASSERT_OK(test, fixture_crash(test));
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_SNAPSHOTS], 0);
}

static void either_superblock_is_enough(struct kunit *test)
{
	struct thr_disk *disk = &fixture_of(test)->disk;
	unsigned int copy;

	take(test, 1);
	for (copy = 0; copy < 2; copy++) {
		*ramdisk_at(disk, THR_SUPER_BLOCK(copy) << THR_BLOCK_SHIFT) ^= 1;
		ASSERT_OK(test, fixture_crash(test));
		KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_SNAPSHOTS], 1);
	}
	for (copy = 0; copy < 2; copy++)
		*ramdisk_at(disk, THR_SUPER_BLOCK(copy) << THR_BLOCK_SHIFT) ^= 1;
	KUNIT_EXPECT_EQ(test, fixture_crash(test), -EILSEQ);
}

static void a_changed_master_is_noticed(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);

	take(test, 1);
	ASSERT_OK(test, thr_pool_pause(pool_of(test)));
	*ramdisk_at(&fixture->master, 2) ^= 1;
	KUNIT_EXPECT_EQ(test, fixture_crash(test), -ESTALE);
	fixture->config.accept_changed_master = true;
	ASSERT_OK(test, fixture_crash(test));
	KUNIT_EXPECT_EQ(test, pool_of(test)->counters[THR_SNAPSHOTS], 0);
}

static struct kunit_case journal_cases[] = {
	KUNIT_CASE(a_capture_takes_one_flush),
	KUNIT_CASE(recovery_follows_the_journal),
	KUNIT_CASE(a_full_journal_starts_over),
	KUNIT_CASE(a_torn_last_record_is_dropped),
	KUNIT_CASE(damage_to_a_sealed_record_is_refused),
	KUNIT_CASE(a_capture_that_never_arrived_is_made_again),
	KUNIT_CASE(a_released_capture_that_rotted_gives_an_error),
	KUNIT_CASE(a_failed_pool_holds_back_only_what_owes),
	KUNIT_CASE(either_superblock_is_enough),
	KUNIT_CASE(a_changed_master_is_noticed),
	{}
};

static struct kunit_suite journal_suite = {
	.name = "thresher-journal",
	.init = fixture_init,
	.exit = fixture_exit,
	.test_cases = journal_cases,
};

kunit_test_suite(journal_suite);

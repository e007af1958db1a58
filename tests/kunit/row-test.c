// SPDX-License-Identifier: GPL-2.0-only
/* Redirects, restores and overlays. */

#include "fixture.h"

static int row_init(struct kunit *test)
{
	int r = fixture_init(test);

	if (r)
		return r;
	fixture_of(test)->config.mode = THR_MODE_ROW;
	return fixture_crash(test);
}

static void drain(struct kunit *test)
{
	ASSERT_OK(test, drive_work(pool_of(test), THR_JOB_CLEAN));
	KUNIT_EXPECT_TRUE(test, thr_master_is_complete(pool_of(test)));
}

static void the_master_waits_for_the_cleaner(struct kunit *test)
{
	take(test, 1);
	write_chunk(test, 1, 1);
	KUNIT_EXPECT_EQ(test, read_master(test, 1), FIRST_VALUE);
	KUNIT_EXPECT_EQ(test, read_chunk(test, THR_VOLUME, 1), 1);
	KUNIT_EXPECT_FALSE(test, thr_master_is_complete(pool_of(test)));

	drain(test);
	KUNIT_EXPECT_EQ(test, read_master(test, 1), 1);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 1), FIRST_VALUE);
}

static void only_a_snapshot_keeps_an_old_redirect(struct kunit *test)
{
	take(test, 1);
	write_chunk(test, 1, 1);
	write_chunk(test, 1, 2);
	KUNIT_EXPECT_EQ(test, pool_of(test)->row.count, 1);
	take(test, 1);
	write_chunk(test, 1, 3);
	KUNIT_EXPECT_EQ(test, pool_of(test)->row.count, 2);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 2, 1), 2);

	drain(test);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 2, 1), 2);
	KUNIT_EXPECT_EQ(test, read_master(test, 1), 3);
}

static void flushed_redirects_outlive_their_snapshot(struct kunit *test)
{
	take(test, 1);
	write_chunk(test, 1, 1);
	ASSERT_OK(test, thr_snapshot_delete(pool_of(test), "1"));
	write_chunk(test, 1, 2);
	ASSERT_OK(test, drive_flush(pool_of(test), &fixture_of(test)->batch, VOLUME_VIEW));
	ASSERT_OK(test, fixture_crash(test));
	drain(test);
	KUNIT_EXPECT_EQ(test, read_master(test, 1), 2);
}

static void the_backlog_stays_within_its_limit(struct kunit *test)
{
	unsigned int chunk;

	ASSERT_OK(test, thr_setting_set(pool_of(test), "row_limit", "32"));
	take(test, 1);
	for (chunk = 0; chunk < 20; chunk++) {
		write_chunk(test, chunk, 1);
		KUNIT_EXPECT_EQ(test, pool_of(test)->row.count, chunk % 4 + 1);
	}
}

static void a_restore_shows_at_once_and_can_be_undone(struct kunit *test)
{
	u64 undo;

	take(test, 1);
	write_chunk(test, 1, 1);
	write_chunk(test, 2, 1);
	ASSERT_OK(test, thr_snapshot_restore(pool_of(test), "1", &undo));
	ASSERT_OK(test, thr_snapshot_delete(pool_of(test), "1"));
	write_chunk(test, 2, 2);
	KUNIT_EXPECT_EQ(test, read_chunk(test, THR_VOLUME, 1), FIRST_VALUE);
	KUNIT_EXPECT_EQ(test, read_chunk(test, THR_VOLUME, 2), 2);

	KUNIT_EXPECT_EQ(test, undo, 2);
	ASSERT_OK(test, thr_snapshot_restore(pool_of(test), "2", &undo));
	ASSERT_OK(test, fixture_crash(test));
	drain(test);
	KUNIT_EXPECT_EQ(test, read_master(test, 1), 1);
	KUNIT_EXPECT_EQ(test, read_master(test, 2), 1);
	KUNIT_EXPECT_EQ(test, read_chunk(test, undo, 2), 2);
}

static void an_overlay_is_private_until_it_is_reset(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);
	struct drive_request request = { 0, THR_BLOCK_SECTORS, fixture->data };
	struct thr_pin pin = { .writer = test };
	struct thr_snapshot snapshot;
	struct thr_view view;

	take(test, 1);
	ASSERT_OK(test, thr_snapshot_pin(fixture->pool, "1", THR_BLOCK_SECTORS, &pin, &snapshot));
	view = (struct thr_view){ snapshot.id, snapshot.overlay };
	memset(fixture->data, 7, THR_BLOCK_SIZE);
	KUNIT_EXPECT_EQ(test, drive_write(fixture->pool, &fixture->batch, view, &request, 1), 0);
	KUNIT_EXPECT_EQ(test, read_view(test, view, 0), 7);
	KUNIT_EXPECT_EQ(test, read_chunk(test, 1, 0), FIRST_VALUE);
	KUNIT_EXPECT_EQ(test, read_chunk(test, THR_VOLUME, 0), FIRST_VALUE);
	KUNIT_EXPECT_EQ(test, thr_snapshot_reset(fixture->pool, "1"), -EBUSY);

	thr_snapshot_unpin(&fixture->pins, &pin);
	ASSERT_OK(test, thr_snapshot_reset(fixture->pool, "1"));
	ASSERT_OK(test, drive_settle(fixture->pool));
	KUNIT_EXPECT_EQ(test, fixture->pool->regions[THR_REGION_OVERLAY].live, 0);
}

static struct kunit_case row_cases[] = {
	KUNIT_CASE(the_master_waits_for_the_cleaner),
	KUNIT_CASE(only_a_snapshot_keeps_an_old_redirect),
	KUNIT_CASE(flushed_redirects_outlive_their_snapshot),
	KUNIT_CASE(the_backlog_stays_within_its_limit),
	KUNIT_CASE(a_restore_shows_at_once_and_can_be_undone),
	KUNIT_CASE(an_overlay_is_private_until_it_is_reset),
	{}
};

static struct kunit_suite row_suite = {
	.name = "thresher-row",
	.init = row_init,
	.exit = fixture_exit,
	.test_cases = row_cases,
};

kunit_test_suite(row_suite);

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * An open pool in test->priv, with 4 KiB chunks. Each chunk is filled with one
 * byte, its value, which is FIRST_VALUE until it is written.
 */
#ifndef THRESHER_KUNIT_FIXTURE_H
#define THRESHER_KUNIT_FIXTURE_H

#include <kunit/test.h>

#include "drive.h"
#include "ramdisk.h"

#define FIXTURE_CHUNKS	64
#define FIRST_VALUE	0xf1

#define ASSERT_OK(test, call) KUNIT_ASSERT_EQ(test, call, 0)

struct fixture {
	struct thr_config config;
	struct thr_disk master, disk;
	struct thr_pins pins;
	struct thr_pool *pool;
	struct thr_batch batch;
	bool locked;
	u8 data[THR_BLOCK_SIZE];
};

int fixture_init(struct kunit *test);
/* The same, for cases that hold commit_lock and lock throughout. */
int fixture_init_locked(struct kunit *test);
void fixture_exit(struct kunit *test);

static inline struct fixture *fixture_of(struct kunit *test)
{
	return test->priv;
}

static inline struct thr_pool *pool_of(struct kunit *test)
{
	return fixture_of(test)->pool;
}

/* Forgets all that is in memory, and opens the pool with the fixture's config. */
int fixture_crash(struct kunit *test);

/* These need the pool unlocked. */
u64 take(struct kunit *test, unsigned int rank);
int try_write(struct kunit *test, u64 chunk, u8 value);
void write_chunk(struct kunit *test, u64 chunk, u8 value);
/* Returns the value or an error. */
int read_view(struct kunit *test, struct thr_view view, u64 chunk);
int read_chunk(struct kunit *test, u64 snapshot, u64 chunk);
int read_master(struct kunit *test, u64 chunk);

/* The stored bytes of the slot that a region got last. */
u8 *last_slot(struct kunit *test, unsigned int region);

/* The same numbers in each run. */
u32 next_random(u64 *seed);

#endif

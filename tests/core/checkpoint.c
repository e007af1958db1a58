// SPDX-License-Identifier: GPL-2.0-only
/* What writes can wait for around a checkpoint: a lock, the saving of masks, and memory. */

#include "rig.h"

static struct rig rig;
static unsigned int flushes;

static void open_large(u64 zones)
{
	rig_init(&rig, 1 << 20, zones * MIB);
	rig.disks[0]->metadata_only = true;
	expect_ok(rig_open(&rig));
}

static bool expect_unlocked(void *context, const struct transfer *transfer)
{
	expect(transfer->direction == THR_READ || !rig.pool->lock.held);
	flushes += transfer->direction == THR_FLUSH;
	return false;
}

static void writes_and_flushes_leave_the_lock_free(void)
{
	const u64 chunks[] = { 1, 100, 10000 };

	open_large(64);
	rig_snapshot(&rig, 1);
	rig_write(&rig, chunks, ARRAY_SIZE(chunks));
	rig.disks[0]->hook = expect_unlocked;
	thr_pool_lock_all(rig.pool);
	expect_ok(thr_pool_checkpoint(rig.pool));
	thr_pool_unlock_all(rig.pool);
	expect_equal(flushes, 3);
	rig_destroy(&rig);
}

/* As one change. Needs both locks. */
static void take_zones(unsigned int count)
{
	expect_ok(thr_pool_tend(rig.pool));
	while (count--) {
		unsigned int blocks = THR_ZONE_BLOCKS;
		u64 address;

		expect_ok(thr_space_alloc(rig.pool, THR_USE_APPEND, blocks, &blocks, &address));
	}
}

static void masks_are_saved_ahead(void)
{
	u64 generation;
	unsigned int i;

	open_large(8192);
	generation = rig.pool->generation;
	thr_pool_lock_all(rig.pool);
	for (i = 0; i < 3000; i++) {
		take_zones(1);
		expect_within(rig.pool->space.nr_dirty, 1, 257);
	}
	expect_equal(rig.pool->generation, generation);
	thr_pool_unlock_all(rig.pool);
	rig_destroy(&rig);
}

static bool no_memory(gfp_t flags)
{
	/* It would enter reclaim. */
	expect(!(flags & GFP_NOIO));
	return true;
}

static void space_changes_without_memory(void)
{
	const unsigned int rounds = 8, zones = 3 * THR_BATCH_ITEMS;
	unsigned int i;
	u64 tree;

	open_large(16384);
	shim.allocation_fails = no_memory;
	thr_pool_lock_all(rig.pool);
	for (i = 0; i < rounds; i++)
		take_zones(zones);
	expect_ok(thr_pool_checkpoint(rig.pool));
	thr_pool_unlock_all(rig.pool);
	shim.allocation_fails = NULL;

	rig_reopen(&rig, false);
	tree = rig.pool->counters[THR_TREE_BLOCKS] << THR_BLOCK_SHIFT;
	expect_equal(rig_figure(&rig, thr_space_used), rounds * zones * MIB + tree);
	rig_destroy(&rig);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "lock-is-free", writes_and_flushes_leave_the_lock_free },
		{ "masks-ahead", masks_are_saved_ahead },
		{ "no-memory", space_changes_without_memory },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

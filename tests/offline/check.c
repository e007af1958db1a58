// SPDX-License-Identifier: GPL-2.0-only
/*
 * Metadata that has the right checksums and is wrong all the same, as a bug would
 * leave it. The check must name each fault, and a repair must make it good.
 */

#include "lib/judge.h"

static struct thr_key first_of(struct thr_pool *pool, enum thr_key_type type)
{
	struct thr_key key = thr_key(type, 0, 0, 0);

	expect_ok(thr_tree_next_until(pool, &key, type, NULL, 0));
	return key;
}

static void put_key(struct thr_pool *pool, enum thr_key_type type, u64 first, u64 major)
{
	expect_ok(thr_tree_put(pool, thr_key(type, first, major, 0), NULL, 0));
}

/* A closed one, with data that a snapshot needs. */
static struct thr_segment closed_segment(struct thr_pool *pool, unsigned int skip)
{
	struct thr_segment segment;
	struct thr_key key = {};

	do
		expect_ok(thr_segment_tour(pool, &key, &segment));
	while (thr_segment_is_open(pool, segment.id) || !segment.blocks || segment.packed ||
	       skip--);
	return segment;
}

static void leak_space(struct thr_pool *pool)
{
	unsigned int blocks = 3;
	u64 address;

	expect_ok(thr_space_alloc(pool, THR_USE_PACKED, blocks, &blocks, &address));
}

static void free_used_space(struct thr_pool *pool)
{
	struct thr_segment segment = closed_segment(pool, 0);

	expect_ok(thr_space_free(pool, segment.start + segment.blocks - 1, 1));
}

static void use_space_twice(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_GARBAGE, THR_GARBAGE_EXTENT,
				     closed_segment(pool, 0).start, 1);

	expect_ok(thr_tree_put(pool, key, NULL, 0));
}

static void call_zone_full(struct thr_pool *pool)
{
	struct thr_disk_mask mask = { { cpu_to_le64(U64_MAX) } };

	expect_ok(thr_tree_put(pool, thr_key(THR_KEY_FULL, 0, 0, 0), &mask, sizeof(mask)));
}

static void miscount_device(struct thr_pool *pool)
{
	pool->space.devices[0].free_units--;
}

static void miscount_region(struct thr_pool *pool)
{
	pool->regions[2].stored++;
}

static void lose_rank(struct thr_pool *pool)
{
	expect_ok(thr_tree_delete(pool, first_of(pool, THR_KEY_RANK)));
}

static void add_rank(struct thr_pool *pool)
{
	put_key(pool, THR_KEY_RANK, 8, first_of(pool, THR_KEY_SNAPSHOT).major);
}

static void add_sparse(struct thr_pool *pool)
{
	put_key(pool, THR_KEY_SPARSE, THR_SPARSE_VERY, 0x7771);
}

static void add_unknown(struct thr_pool *pool)
{
	put_key(pool, THR_KEY_TYPES, 0, 0);
}

static void kill_needed_slot(struct thr_pool *pool)
{
	struct thr_segment segment = closed_segment(pool, 0);

	expect_ok(thr_slot_kill(pool, segment.id << THR_SLOT_BITS |
				      find_last_bit(segment.live.bits, THR_SLOTS)));
}

static void withdraw_run(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_OPEN, 0, 0, 0);
	struct thr_run run;

	expect_ok(thr_run_next(pool, &key, true, &run) ?: thr_run_withdraw(pool, key, &run));
}

/* No lookup goes into a closed run from before its window. */
static void close_runs(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_OPEN, 0, 0, 0);
	struct thr_disk_run run;
	unsigned int level = 20;

	while (!thr_tree_next_until(pool, &key, THR_KEY_OPEN, &run, sizeof(run)))
		expect_ok(thr_tree_delete(pool, key) ?:
			  thr_tree_put(pool, thr_key(THR_KEY_CLOSED, level++,
						     le64_to_cpu(run.last_span), 0),
				       &run, sizeof(run)));
}

static void change_window(struct thr_pool *pool)
{
	struct thr_key key = first_of(pool, THR_KEY_WINDOW);
	unsigned int i;

	expect_ok(thr_part_read(pool, key, &pool->part));
	for (i = 0; i < pool->part.count; i++)
		pool->part.entries[i].csum += 2;
	expect_ok(thr_part_write(pool, key, &pool->part));
}

static void forget_deletions(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_DELETED, 0, 0, 0);

	while (!thr_tree_next(pool, &key, NULL, 0))
		expect_ok(thr_tree_delete(pool, key));
}

static void put_value(struct thr_pool *pool, struct thr_key key, const void *value, size_t size)
{
	expect_ok(thr_tree_put(pool, key, value, size));
}

static void clear_witness_bit(struct thr_pool *pool)
{
	pool->features &= ~BIT(THR_FEATURE_WITNESSES);
}

static void clear_seal_bit(struct thr_pool *pool)
{
	pool->features &= ~BIT(THR_FEATURE_SEALS);
}

static void describe_nobody(struct thr_pool *pool)
{
	struct thr_snapshot snapshot;

	for (pool->seals.target = 1; !thr_snapshot_get(pool, pool->seals.target, &snapshot);)
		pool->seals.target++;
}

static void move_nowhere(struct thr_pool *pool)
{
	pool->seals.cursor = 1;
}

static void count_future_captures(struct thr_pool *pool)
{
	pool->seals.captured_at_newest = pool->counters[THR_CAPTURED] + 1;
}

static void miscount_unsealed(struct thr_pool *pool)
{
	pool->seals.unsealed++;
}

static void overstate_unsealed(struct thr_pool *pool)
{
	__le64 count = cpu_to_le64(THR_PAGE_SEALS + 1);

	put_value(pool, thr_key(THR_KEY_UNSEALED, pool->seals.table, 0, 0), &count, sizeof(count));
}

static void retreat_frontier(struct thr_pool *pool)
{
	pool->seals.frontier -= 20;
}

static void add_far_page(struct thr_pool *pool)
{
	static const struct thr_disk_page page;

	put_value(pool, thr_key(THR_KEY_SEALS, pool->seals.table, 99, 0), &page, sizeof(page));
}

static void add_table(struct thr_pool *pool)
{
	static const struct thr_disk_page page;

	put_value(pool, thr_key(THR_KEY_SEALS, 99, 0, 0), &page, sizeof(page));
}

static void discard_current(struct thr_pool *pool)
{
	put_key(pool, THR_KEY_GARBAGE, THR_GARBAGE_SEALS, pool->seals.table);
}

static void miscount_lost(struct thr_pool *pool)
{
	pool->seals.lost++;
}

static void lose_dead_slot(struct thr_pool *pool)
{
	u64 id = closed_segment(pool, 0).id;

	expect_ok(thr_lost_add(pool, id << THR_SLOT_BITS | (THR_SLOTS - 1)));
}

static void lose_redirect(struct thr_pool *pool)
{
	expect_ok(thr_lost_add(pool, thr_redirect_first(pool, 0)->source.location));
}

static void forget_doubted(struct thr_pool *pool)
{
	pool->seals.doubted = 0;
}

static void doubt_segments(struct thr_pool *pool, u64 last_segment)
{
	struct thr_key key = first_of(pool, THR_KEY_DOUBT);
	struct thr_disk_doubt doubt;

	expect_ok(thr_tree_get(pool, key, &doubt, sizeof(doubt)));
	doubt.last_segment = cpu_to_le64(last_segment);
	put_value(pool, key, &doubt, sizeof(doubt));
}

static void doubt_open_segments(struct thr_pool *pool)
{
	doubt_segments(pool, pool->counters[THR_LAST_SEGMENT]);
}

static void doubt_future_segments(struct thr_pool *pool)
{
	doubt_segments(pool, pool->counters[THR_LAST_SEGMENT] + 1);
}

static void clear_loss_bit(struct thr_pool *pool)
{
	pool->features &= ~BIT(THR_FEATURE_LOSSES);
}

static void count_no_holes(struct thr_pool *pool)
{
	pool->counters[THR_HOLES] = 0;
}

static void add_stray_hole(struct thr_pool *pool)
{
	put_key(pool, THR_KEY_HOLE, 1, FIRST_HOLE);
}

static void add_hole_past_end(struct thr_pool *pool)
{
	put_key(pool, THR_KEY_HOLE, 0, thr_volume_chunks(pool));
}

static void fill_hole_record(struct thr_pool *pool)
{
	put_value(pool, first_of(pool, THR_KEY_HOLE), "", 1);
}

static void yield_unheld(struct thr_pool *pool)
{
	struct thr_snapshot snapshot;

	expect_ok(thr_snapshot_next(pool, 1, &snapshot));
	snapshot.flags |= THR_SNAPSHOT_YIELDS;
	expect_ok(thr_snapshot_store(pool, &snapshot));
}

static const struct forgery {
	const char *recipe;
	const char *fault;
	void (*forge)(struct thr_pool *pool);
	enum thr_key_type lose;		/* or else: delete the first record of this type */
	enum thr_counter miscount;	/* or add one to this */
	bool thorough;			/* only such a check finds it */
	bool costly;			/* the repair has to delete snapshots */
} forgeries[] = {
	{ "clean", "space has leaked: 3 blocks", leak_space },
	{ "clean", "space in use is recorded as free: 1 blocks", free_used_space },
	{ "clean", "space is used twice", use_space_twice },
	{ "clean", "full zones", call_zone_full },
	{ "clean", "device 0 counts", miscount_device },
	{ "clean", "region 2 counts", miscount_region },
	{ "clean", "the records of ranks lack", lose_rank },
	{ "clean", "records of ranks, and has", add_rank },
	{ "clean", "records of sparse segments, and has", add_sparse },
	{ "clean", "malformed or stray", add_unknown },
	{ "clean", "has lost its slot", kill_needed_slot },
	{ "clean", "are not in the index", withdraw_run },
	{ "clean", "does not belong in run", close_runs },
	{ "clean", "disagrees with the index", change_window },
	{ "diffs", "a slot has leaked", forget_deletions },
	{ "clean", "the records of names lack", .lose = THR_KEY_NAME },
	{ "clean", "is malformed or stray", .lose = THR_KEY_SEGMENT },
	{ "clean", "does not list slot", .lose = THR_KEY_SLOTS },
	{ "clean", "the sketches lack", .lose = THR_KEY_SKETCH },
	{ "clean", "has leaked", .lose = THR_KEY_OPEN },
	{ "clean", "entries, and has", .lose = THR_KEY_FENCE },
	{ "clean", "are not in the overlays", .lose = THR_KEY_OVERLAY },
	{ "diffs", "the records of dependent segments lack", .lose = THR_KEY_DEPENDS },
	{ "many", "the records of restores lack", .lose = THR_KEY_RESTORE },
	{ "clean", "snapshots, and has", .miscount = THR_SNAPSHOTS },
	{ "clean", "nodes, and has", .miscount = THR_TREE_BLOCKS },
	{ "clean", "blocks in runs", .miscount = THR_RUN_BLOCKS },
	{ "clean", "entries in runs", .miscount = THR_RUN_ENTRIES },
	{ "diffs", "packed slots", .miscount = THR_PACKED_SLOTS },
	{ "diffs", "packed bytes", .miscount = THR_PACKED_BYTES },
	{ "watched", "has witnesses, and lacks their feature bit", clear_witness_bit },
	{ "sealed", "has seals, and lacks their feature bit", clear_seal_bit },
	{ "sealed", "describe a snapshot that is gone", describe_nobody },
	{ "sealed", "figures of the seals contradict", move_nowhere },
	{ "sealed", "figures of the seals contradict", count_future_captures },
	{ "sealed", "unsealed chunks, and has", miscount_unsealed },
	{ "sealed", "of type 23 is malformed or stray", overstate_unsealed },
	{ "sealed", "of type 24 is malformed or stray", retreat_frontier },
	{ "sealed", "of type 24 is malformed or stray", add_far_page },
	{ "sealed", "table 99 of seals belongs to nobody", add_table },
	{ "sealed", "of seals has two owners", discard_current },
	{ "sealed", "would never get one", .lose = THR_KEY_SEALS, .thorough = true },
	{ "lost", "lost captures, and has", miscount_lost },
	{ "lost", "is recorded as lost, and is not live", lose_dead_slot },
	{ "restore", "of type 21 is malformed or stray", lose_redirect },
	{ "kept", "was last kept after snapshot 0", forget_doubted },
	{ "kept", "its record says 0", .lose = THR_KEY_DOUBT, .costly = true },
	{ "kept", "before the master was kept, and open", doubt_open_segments, .costly = true },
	{ "kept", "of type 22 is malformed or stray", doubt_future_segments, .costly = true },
	{ "holes", "has holes, and lacks their feature bit", clear_loss_bit },
	{ "holes", "should have 0 holes, and has 5", count_no_holes },
	{ "holes", "should have 6 holes, and has 5", .miscount = THR_HOLES, .costly = true },
	{ "holes", "should have 5 holes, and has 4", .lose = THR_KEY_HOLE, .costly = true },
	{ "holes", "of type 25 is malformed or stray", add_stray_hole },
	{ "holes", "lost chunk 2100 is malformed", add_hole_past_end },
	{ "holes", "malformed", fill_hole_record, .costly = true },
	{ "holes", "does not fit in with the others", yield_unheld },
};

static void try_forgery(struct specimen *specimen, const struct forgery *forgery)
{
	struct copy copy = copy_fork(&specimen->disks, FATE_KEPT, &specimen->seed);
	struct thr_check check = { .thorough = forgery->thorough }, before = {};
	struct thr_repair repair = {};
	struct thr_pool *pool;

	expect_ok(specimen_open(specimen, &copy));
	pool = specimen->rig.pool;
	expect_equal(thr_check(pool, &before), specimen->losses ? -EILSEQ : 0);
	expect_equal(before.faults, 0);
	thr_pool_lock_all(pool);
	if (forgery->forge)
		forgery->forge(pool);
	else if (forgery->lose)
		expect_ok(thr_tree_delete(pool, first_of(pool, forgery->lose)));
	else
		pool->counters[forgery->miscount]++;
	thr_pool_unlock_all(pool);
	expect_ok(thr_pool_pause(pool));
	rig_crash(&specimen->rig);

	logged(NULL);
	if (check_copy(&copy, &check) != -EILSEQ || !logged(forgery->fault))
		tap_fail("the check did not say '%s'", forgery->fault);
	if (repair_copy(specimen, &copy, &repair) == forgery->costly || !repair.rebuild)
		tap_fail("the repair of '%s' did not cost what it should", forgery->fault);
	use_up(specimen, &copy);
	thr_repair_free(&repair);
	copy_destroy(&copy);
}

static void test_forgeries(void)
{
	const struct forgery *forgery;
	const struct recipe *recipe;

	logged(NULL);
	for (recipe = recipes; recipe->name; recipe++) {
		struct specimen *specimen = specimen_create(recipe, 1);

		for (forgery = forgeries; forgery < forgeries + ARRAY_SIZE(forgeries); forgery++)
			if (!strcmp(forgery->recipe, recipe->name))
				try_forgery(specimen, forgery);
		specimen_destroy(specimen);
	}
	tap_note("%zu kinds of fault", ARRAY_SIZE(forgeries));
}

/* Lets only the journal's blocks arrive, and no write at the master. */
static bool tear(void *context, const struct transfer *transfer)
{
	struct specimen *specimen = context;
	static const union thr_any_block zero;
	struct ramdisk *disk = transfer->disk;
	unsigned int i;

	if (transfer->direction != THR_WRITE)
		return false;
	if (disk == specimen->rig.disks[0] && transfer->done &&
	    transfer->sector >= thr_address_sector(2 * THR_JOURNAL_START)) {
		disk->hook = NULL;
		for (i = 0; i < transfer->sectors; i += THR_BLOCK_SECTORS)
			expect_ok(thr_backend_write(&disk->backend,
						    (transfer->sector + i) >> THR_BLOCK_SHIFT,
						    &zero));
		disk->hook = tear;
	}
	return &disk->backend == specimen->rig.master;
}

static struct copy torn_copy(struct specimen *specimen)
{
	struct copy copy = copy_fork(&specimen->disks, FATE_KEPT, &specimen->seed);
	struct model_snapshot *newest = &specimen->snapshots[specimen->count++];
	static u8 data[8 * THR_BLOCK_SIZE] = { 1 };
	/* Past the witness, whose write would add a record after the torn one. */
	const struct drive_request request = {
		THR_BLOCK_SECTORS, sizeof(data) >> THR_SECTOR_SHIFT, data
	};
	size_t size = specimen->chunks * sizeof(*newest->stamps);
	struct rig *rig = &specimen->rig;

	rig->cache_blocks = 1024;
	expect_ok(specimen_open(specimen, &copy));
	*newest = (struct model_snapshot){ rig_snapshot(rig, 1) };
	newest->stamps = memcpy(must_alloc(1, size), specimen->volume, size);
	copy.master->hook = tear;
	copy.master->context = specimen;
	copy.pool[0]->hook = tear;
	copy.pool[0]->context = specimen;
	expect_equal(drive_write(rig->pool, &rig->batch, VOLUME_VIEW, &request, 1), -EIO);
	copy.master->hook = NULL;
	copy.pool[0]->hook = NULL;
	rig_crash(rig);
	return copy;
}

static void test_torn_tail(void)
{
	struct specimen *specimen = specimen_create(recipe_named("clean"), 1);
	struct thr_victims victims = { .check.thorough = true };
	struct thr_check check = { .thorough = true };
	struct copy copy = torn_copy(specimen);
	struct thr_disks disks = copy_disks(&copy);
	struct thr_repair repair = {};
	const struct target *target;
	struct thr_offline offline;
	struct targets targets;

	/* It is no damage, with the master or without. */
	logged(NULL);
	expect_ok(check_copy(&copy, &check));
	disks.master = NULL;
	expect_ok(thr_offline_open(&offline, &disks) ?: thr_victims_find(&offline, &victims));
	expect_within(victims.torn, 4, 8);
	thr_victims_free(&victims);
	thr_offline_close(&offline);

	targets = find_targets(&copy);
	array_for_each(target, targets.all)
		if (target->kind == THR_KIND_RUN)
			wipe_blocks(&copy, target->address, 1);
	expect_equal(thr_repair_plan(&repair, &disks), -ENXIO);
	thr_repair_free(&repair);
	repair = (struct thr_repair){};
	expect(repair_copy(specimen, &copy, &repair));

	thr_repair_free(&repair);
	free(targets.all.at);
	copy_destroy(&copy);
	specimen_destroy(specimen);
}

static void fill_pool(struct rig *rig, u64 chunks)
{
	static u8 data[THR_BLOCK_SIZE] = { 1 };
	u64 chunk;
	int r = 0;

	expect_ok(thr_setting_set(rig->pool, "on_full", "error"));
	for (chunk = 0; !r; chunk++) {
		const struct drive_request request = {
			chunk * 7919 % chunks << rig->config.chunk_shift,
			1 << rig->config.chunk_shift, data
		};

		r = drive_write(rig->pool, &rig->batch, VOLUME_VIEW, &request, 1);
	}
	expect_equal(r, -ENOSPC);
	expect_ok(thr_pool_pause(rig->pool));
}

/* The reserve has room for a second tree, unless the chunks are very small. */
static void test_full_pool(void)
{
	const u64 blocks = 1 << 16;
	unsigned int shift;

	logged(NULL);
	for (shift = 0; shift <= THR_BLOCK_SHIFT; shift += THR_BLOCK_SHIFT) {
		struct thr_disks disks = { .count = 1 };
		struct thr_repair repair = {};
		struct copy copy = { .count = 1 };
		struct rig rig;
		u64 root;

		rig_init(&rig, blocks, 160 * MIB);
		rig.config.chunk_shift = shift;
		rig.disks[0]->backend.sectors = (shift ? 64 : 128) * MIB;
		expect_ok(rig_open(&rig));
		rig_snapshot(&rig, 1);
		fill_pool(&rig, blocks << THR_BLOCK_SHIFT >> shift);
		root = rig.pool->tree.root.address;
		copy.pool[0] = rig.disks[0];
		disks.pool[0] = &rig.disks[0]->backend;
		wipe_blocks(&copy, root, 1);

		if (!shift) {
			expect_equal(thr_repair_plan(&repair, &disks), -ENOSPC);
			thr_repair_free(&repair);
			repair = (struct thr_repair){};
			rig.disks[0]->backend.sectors = 160 * MIB;
		}
		expect_ok(thr_repair_plan(&repair, &disks) ?: thr_repair_commit(&repair));
		expect_equal(repair.victims.check.good_chunks, rig.pool->regions[1].live);
		expect_equal(repair.result.pool->counters[THR_SNAPSHOTS], 1);
		thr_repair_free(&repair);
		rig_reopen(&rig, false);
		expect_ok(thr_check(rig.pool, NULL));
		rig_destroy(&rig);
	}
}

/* The stub's, with other data in its first two sectors. */
static int read_changed(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	int r = stub_master(backend->sectors, false).read(backend, sector, sectors, data);

	if (sector < 2)
		memset(data, 7, min_t(u64, 2 - sector, sectors) << THR_SECTOR_SHIFT);
	return r;
}

/* No room for a second table: it goes, but neither a changed chunk nor its capture is trusted. */
static void test_full_sealed_pool(void)
{
	struct thr_disks disks = { .count = 1 };
	const u64 chunks = 1 << 20;
	struct thr_repair repair = {};
	struct copy copy = { .count = 1 };
	struct rig rig;
	u64 id, sector;
	void *data;

	logged(NULL);
	rig_init(&rig, chunks >> THR_BLOCK_SHIFT, 22 * MIB);
	rig.config.chunk_shift = 0;
	expect_ok(rig_open(&rig) ?: thr_setting_set(rig.pool, "seal", "on"));
	id = rig_snapshot(&rig, 1);
	expect_ok(drive_settle(rig.pool));
	expect_equal(rig_figure(&rig, thr_reseal_backlog), 0);
	rig.stub.read = read_changed;
	fill_pool(&rig, chunks);
	copy.pool[0] = rig.disks[0];
	disks.pool[0] = &rig.disks[0]->backend;
	disks.master = &rig.stub;
	wipe_blocks(&copy, rig.pool->tree.root.address, 1);

	expect_ok(thr_repair_plan(&repair, &disks) ?: thr_repair_commit(&repair));
	expect(repair.seals_dropped);
	expect_equal(repair.victims.entries.count, 1);
	expect_equal(repair.victims.broken, 1);
	thr_repair_free(&repair);
	rig_reopen(&rig, false);
	expect_ok(thr_check(rig.pool, NULL));
	for (sector = 0; sector < 3; sector++)
		expect_equal(thr_view_read(rig.pool, &rig.batch, (struct thr_view){ id }, sector, 1,
					   &data), sector < 2 ? -EIO : 0);
	rig_destroy(&rig);
}

/* Under a pending restore, the volume has lost what its source has. */
static void test_restore_of_lost_chunks(void)
{
	struct specimen *specimen = specimen_create(recipe_named("lost"), 1);
	const struct model_snapshot *source = &specimen->snapshots[specimen->count - 1];
	struct thr_victims victims = { .check.thorough = true };
	struct thr_disks disks = copy_disks(&specimen->disks);
	struct thr_offline offline;
	u64 undo, *chunk;

	logged(NULL);
	expect_ok(specimen_open(specimen, NULL));
	expect_ok(thr_snapshot_restore(specimen->rig.pool, spec_of(source->id).text, &undo));
	rig_crash(&specimen->rig);

	expect_ok(thr_offline_open(&offline, &disks));
	expect_equal(thr_victims_find(&offline, &victims), -EILSEQ);
	expect_equal(victims.chunks.count, 2);
	array_for_each(chunk, victims.chunks)
		expect(source->stamps[*chunk] & STAMP_LOST);
	thr_victims_free(&victims);
	thr_offline_close(&offline);
	specimen_destroy(specimen);
}

/* A disk of the right size must not get a descriptor for that alone. */
static void test_stranger(void)
{
	struct specimen *specimen = specimen_create(recipe_named("tiers"), 1);
	struct copy copy = copy_fork(&specimen->disks, FATE_KEPT, &specimen->seed);
	struct thr_repair repair = {};
	struct thr_disks disks;

	logged(NULL);
	wipe_blocks(&copy, thr_address(2, 0), copy.pool[2]->capacity >> THR_BLOCK_SHIFT);
	disks = copy_disks(&copy);
	expect_equal(thr_repair_plan(&repair, &disks), -EMEDIUMTYPE);
	expect(logged("nothing on pool2 belongs to this pool"));
	thr_repair_free(&repair);
	copy_destroy(&copy);
	specimen_destroy(specimen);
}

static u64 leaf_of_hole(const struct copy *copy, u64 chunk)
{
	struct thr_key key = thr_key(THR_KEY_HOLE, 0, chunk, 0);
	struct targets targets = find_targets(copy);
	const struct target *target;
	union thr_any_block block;
	u64 address = 0;
	unsigned int i;

	array_for_each(target, targets.all) {
		if (target->kind != THR_KIND_NODE || target->level)
			continue;
		read_block(copy, target->address, &block);
		for (i = 0; i < le16_to_cpu(block.node.count); i++)
			if (!thr_key_order(thr_node_record(&block.node, i).key, key))
				address = target->address;
	}
	free(targets.all.at);
	expect(address);
	return address;
}

/* Exactly those of one leaf go, and the plan says how many and where. */
static void test_lost_holes(void)
{
	static const struct recipe recipe = {
		"riddled", 0, 2100, 1, .snapshots = 1, .writes = 9, .ending = END_HOLES,
		.holes = 500
	};
	struct specimen *specimen = specimen_create(&recipe, 1);
	u64 leaf = leaf_of_hole(&specimen->disks, FIRST_HOLE + recipe.holes / 2), count;
	struct thr_repair repair = {};
	union thr_any_block block;

	logged(NULL);
	read_block(&specimen->disks, leaf, &block);
	count = le16_to_cpu(block.node.count);
	wipe_blocks(&specimen->disks, leaf, 1);
	expect(!repair_copy(specimen, &specimen->disks, &repair));
	expect_equal(repair.lost_holes, count);
	expect_equal(repair.holes_first, thr_node_record(&block.node, 0).key.major);
	expect_equal(repair.holes_end, repair.holes_first + count);
	expect_equal(repair.deleted.count, specimen->count);
	expect_equal(repair.result.pool->counters[THR_HOLES], recipe.holes + 1 - count);
	use_up(specimen, &specimen->disks);
	thr_repair_free(&repair);
	specimen_destroy(specimen);
}

static void spoil_root(struct copy *copy)
{
	union thr_any_block super;

	read_block(copy, THR_SUPER_BLOCK(0), &super);
	ramdisk_flip(copy->pool[0], le64_to_cpu(super.super.root.address) * THR_BLOCK_SIZE * 8);
}

/* Of each block of the journal in turn: the snapshots after it may read a hole that it opened. */
static void test_holes_in_a_gap(void)
{
	struct specimen *specimen = specimen_create(recipe_named("fresh-holes"), 1);
	struct targets targets = find_targets(&specimen->disks);
	const struct target *target;
	unsigned int gaps = 0;

	array_for_each(target, targets.all) {
		struct thr_repair repair = {};
		struct copy copy;

		if (target->kind != THR_KIND_JOURNAL || target->last_record)
			continue;
		logged(NULL);
		copy = copy_fork(&specimen->disks, FATE_KEPT, &specimen->seed);
		wipe_blocks(&copy, target->address, 1);
		repair_copy(specimen, &copy, &repair);
		gaps += repair.holes_may_be_lost;
		thr_repair_free(&repair);
		copy_destroy(&copy);
	}
	expect(gaps > 5);
	free(targets.all.at);
	specimen_destroy(specimen);
}

static void write_chunk(struct specimen *specimen, u64 chunk)
{
	static u8 data[THR_BLOCK_SIZE];
	const struct drive_request request = { chunk * THR_BLOCK_SECTORS, THR_BLOCK_SECTORS, data };

	specimen->volume[chunk] = ++specimen->stamp;
	specimen_chunk(specimen, chunk, specimen->stamp, data);
	expect_ok(drive_write(specimen->rig.pool, &specimen->rig.batch, VOLUME_VIEW, &request, 1));
}

/* Lets a record arrive, and fails the flush after it. */
static bool fail_commit(void *context, const struct transfer *transfer)
{
	struct specimen *specimen = context;

	specimen->dark |= transfer->direction == THR_WRITE;
	return specimen->dark && transfer->direction == THR_FLUSH;
}

/* In one record, and in the journal alone: the first @snapshots, @times each. */
static int journal_deletions(struct specimen *specimen, unsigned int snapshots, unsigned int times)
{
	struct thr_pool *pool = specimen->rig.pool;
	unsigned int i;

	expect_ok(thr_journal_prepare(pool, snapshots * times));
	for (i = 0; i < snapshots * times; i++) {
		struct thr_disk_op op = thr_op(THR_OP_DELETE, specimen->snapshots[i / times].id, 1);

		thr_journal_add(pool, &op);
	}
	return thr_journal_sync(pool);
}

static void test_evictions_in_one_record(void)
{
	struct specimen *specimen = specimen_create(recipe_named("tiny"), 1);
	struct thr_repair repair = {};

	logged(NULL);
	expect_ok(specimen_open(specimen, NULL));
	thr_pool_lock_all(specimen->rig.pool);
	expect_ok(journal_deletions(specimen, 2, 1));
	thr_pool_unlock_all(specimen->rig.pool);
	rig_crash(&specimen->rig);
	specimen_forget(specimen, specimen->snapshots);
	specimen_forget(specimen, specimen->snapshots);

	expect(is_sound(specimen, &specimen->disks));
	spoil_root(&specimen->disks);
	expect(repair_copy(specimen, &specimen->disks, &repair) && repair.rebuild);
	thr_repair_free(&repair);
	specimen_destroy(specimen);
}

/* The blocks that are left of a longer record are no gap, and delete nothing. */
static void test_mended_journal(void)
{
	struct specimen *specimen = specimen_create(recipe_named("tiny"), 1);
	struct ramdisk *disk = specimen->disks.pool[0];
	struct thr_repair repair = {};
	union thr_any_block stale;
	struct thr_pool *pool;

	logged(NULL);
	specimen->rig.config.mode = THR_MODE_ROW;
	expect_ok(specimen_open(specimen, NULL));
	pool = specimen->rig.pool;
	specimen_snapshot(specimen);
	write_chunk(specimen, 9);

	disk->hook = fail_commit;
	disk->context = specimen;
	thr_pool_lock_all(pool);
	expect_equal(journal_deletions(specimen, 1, 250), -EIO);
	disk->hook = NULL;
	expect_ok(thr_journal_mend(pool, thr_home_disk(pool)));
	thr_pool_unlock_all(pool);
	read_block(&specimen->disks, THR_JOURNAL_START + pool->journal.position + 1, &stale);
	expect_equal(le64_to_cpu(stale.header.generation), pool->generation);
	rig_crash(&specimen->rig);

	expect(is_sound(specimen, &specimen->disks));
	spoil_root(&specimen->disks);
	expect(repair_copy(specimen, &specimen->disks, &repair) && repair.rebuild);
	expect_equal(repair.journal_gaps, 0);
	thr_repair_free(&repair);
	specimen_destroy(specimen);
}

/* As a release without the feature gave up on an unreadable chunk of the master. */
static void lose_with_a_slot(struct specimen *specimen, u64 chunk)
{
	struct thr_entry entry = { .chunk = chunk, .csum = THR_CSUM_LOST };
	struct thr_pool *pool = specimen->rig.pool;
	struct thr_disk_op op;
	unsigned int region;

	thr_pool_lock_all(pool);
	expect_equal(thr_cmt_classify(pool, &entry, &region), 1);
	expect(thr_region_has_room(pool, region, true));
	op = thr_op(THR_OP_APPEND, chunk, entry.span);
	op.region = region;
	op.slot = cpu_to_le32(pool->regions[region].open.slots);
	op.arg[2] = cpu_to_le64(entry.floor);
	op.arg[3] = cpu_to_le64(entry.keeper);
	op.arg[4] = cpu_to_le64(entry.csum);
	expect_ok(thr_journal_prepare(pool, 1));
	thr_journal_add(pool, &op);
	expect_ok(thr_region_append(pool, region, &entry) ?: thr_journal_sync(pool) ?:
		  thr_entry_publish(pool, region, &entry));
	thr_pool_unlock_all(pool);
	specimen->snapshots[specimen->count - 1].stamps[chunk] |= STAMP_GONE;
}

/* The capture after it stays in its place, also if no superblock says that it took a slot. */
static void test_older_lost_entry(void)
{
	struct specimen *specimen = specimen_create(recipe_named("tiny"), 1);
	unsigned int round;
	u64 chunk;

	logged(NULL);
	expect_ok(specimen_open(specimen, NULL));
	specimen_snapshot(specimen);
	for (chunk = 9; chunk < 12; chunk++)
		write_chunk(specimen, chunk);
	specimen_snapshot(specimen);
	write_chunk(specimen, 9);
	lose_with_a_slot(specimen, 10);
	write_chunk(specimen, 11);
	specimen_seal_journal(specimen);
	rig_crash(&specimen->rig);

	for (round = 0; round < 2; round++) {
		struct copy copy = copy_fork(&specimen->disks, FATE_KEPT, &specimen->seed);
		struct thr_repair repair = {};

		if (round)
			wipe_blocks(&copy, 1, THR_JOURNAL_START - 1);
		else
			spoil_root(&copy);
		repair_copy(specimen, &copy, &repair);
		expect(repair.rebuild && judge(specimen, &copy, NULL));
		expect(round || !(repair.result.pool->features & BIT(THR_FEATURE_LOSSES)));
		thr_repair_free(&repair);
		copy_destroy(&copy);
	}
	specimen_destroy(specimen);
}

static const struct tap_case cases[] = {
	{ "forgeries", test_forgeries },
	{ "torn_tail", test_torn_tail },
	{ "full_pool", test_full_pool },
	{ "full_sealed_pool", test_full_sealed_pool },
	{ "restore_of_lost_chunks", test_restore_of_lost_chunks },
	{ "stranger", test_stranger },
	{ "lost_holes", test_lost_holes },
	{ "holes_in_a_gap", test_holes_in_a_gap },
	{ "evictions_in_one_record", test_evictions_in_one_record },
	{ "mended_journal", test_mended_journal },
	{ "older_lost_entry", test_older_lost_entry },
};

int main(int argc, char **argv)
{
	return tap_main(cases, ARRAY_SIZE(cases), argv);
}

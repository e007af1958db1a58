// SPDX-License-Identifier: GPL-2.0-only
/*
 * Pools whose metadata has the right checksums and is otherwise anything. The
 * input picks a specimen and changes fields of its blocks. The core must then
 * refuse or cope, end its work, and free its memory; a repair must refuse, or
 * leave a pool that passes the check.
 */

#include "../offline/lib/judge.h"
#include "fuzz.h"
#include "master.h"

#define MAX_CHANGES	8
#define MAX_STEPS	20000

static const char *const names[] = {
	"tiny", "crashed", "restore", "diffs", "tiers",
	"halfway", "moving", "lost", "bare", "keeping", "kept", "holes", "fresh-holes",
};

static struct base {
	struct specimen *specimen;
	struct targets targets;
} bases[ARRAY_SIZE(names)];

static u64 seed;
static s64 now = 1790000000;

static void drop_line(const char *name, const char *line)
{
}

static struct base *get_base(unsigned int i)
{
	struct base *base = &bases[i];

	shim.seed = &seed;
	shim.clock = &now;
	shim.log = getenv("FUZZ_LOG") ? NULL : drop_line;
	tap_explain = abort;
	if (!base->specimen) {
		seed = 1;
		base->specimen = specimen_create(recipe_named(names[i]), 1);
		base->specimen->rig.config.windows.max = 512;
		base->specimen->rig.cache_blocks = 64;
		base->specimen->rig.batch_sectors = 256;
		base->targets = find_targets(&base->specimen->disks);
	}
	seed = 2;
	return base;
}

/* Most of a block is padding or checksums of chunks, so this aims at the fields. */
static size_t pick_field(struct input *input, const union thr_any_block *block, enum thr_kind kind)
{
	const size_t header = sizeof(block->header);
	unsigned int pick = take(input, 2), count = le16_to_cpu(block->node.count);
	const struct thr_disk_item *item;

	if (kind == THR_KIND_DESCRIPTOR)
		return header + pick % 6 * 4;
	if (kind == THR_KIND_SUPER && pick % 8 == 7)
		return offsetof(struct thr_disk_super, witnesses) + pick / 8 % 12 * 4;
	if (kind == THR_KIND_SUPER && pick % 4 == 2)
		return offsetof(struct thr_disk_super, seals) +
		       pick / 4 * 8 % sizeof(struct thr_disk_seals);
	if (kind == THR_KIND_SUPER && pick & 1)
		return offsetof(struct thr_disk_super, devices) + pick / 2 % 30 * 4;
	if (kind == THR_KIND_SUPER)
		return header +
		       pick / 4 * 4 % (offsetof(struct thr_disk_super, restores[2]) - header);
	if (kind == THR_KIND_JOURNAL)
		return header + pick % (8 + min(le16_to_cpu(block->journal.bytes), 4000));
	if (kind == THR_KIND_RUN)
		return header + pick / 2 % (pick & 1 ? sizeof(struct thr_disk_rows) : 2000);

	if (!count || count > 150 || pick % 64 == 63)
		return header + pick / 64 % 4;
	/* From the end, where the few records of the seals and the holes are. */
	item = &block->node.items[count - 1];
	item -= take(input, 1) % (pick & 0x8000 ? min(count, 6U) : count);
	if (pick & 1)
		return (const u8 *)item - (const u8 *)block + pick / 2 % sizeof(*item);
	return le16_to_cpu(item->offset) + (pick & 2 ? pick / 4 % 30 * 4 : pick / 4 % 400);
}

static void change_block(struct input *input, struct copy *copy, const struct target *target)
{
	union thr_any_block block;
	size_t offset;

	read_block(copy, target->address, &block);
	offset = min_t(size_t, pick_field(input, &block, target->kind), THR_BLOCK_SIZE - 1);
	change(input, (u8 *)&block + offset, THR_BLOCK_SIZE - offset);
	thr_block_seal(&block);
	write_block(copy, target->address, &block);
	if (target->kind != THR_KIND_SUPER)
		return;
	block.header.address ^= cpu_to_le64(THR_SUPER_BLOCK(0) ^ THR_SUPER_BLOCK(1));
	thr_block_seal(&block);
	write_block(copy, le64_to_cpu(block.header.address), &block);
}

static void work(struct thr_pool *pool)
{
	unsigned int steps = 0;

	while (thr_work_step(pool, THR_JOB_ALL) > 0)
		require(++steps < MAX_STEPS);
}

static bool count_extent(void *context, u64 sector, u64 sectors)
{
	return ++*(unsigned int *)context < 1000;
}

static void read_view(struct rig *rig, struct thr_view view)
{
	u64 sector;
	void *data;

	for (sector = 0; sector < rig->pool->sectors; sector += 3 * rig->batch_sectors)
		thr_view_read(rig->pool, &rig->batch, view, sector,
			      min_t(u64, rig->batch_sectors, rig->pool->sectors - sector), &data);
}

static void write_view(struct rig *rig, struct thr_view view)
{
	static u8 data[40 * 512] = { 1 };
	const struct drive_request request = { 3, sizeof(data) / 512, data };

	drive_write(rig->pool, &rig->batch, view, &request, 1);
}

static void use_snapshot(struct rig *rig, u64 id, bool writable)
{
	struct thr_pin pin = { .writer = writable ? rig : NULL };
	struct spec spec = spec_of(id);
	struct thr_snapshot snapshot;
	char *text = spec.text;
	unsigned int extents = 0;
	u64 sectors;

	thr_usage(rig->pool, &text, 1, &sectors);
	thr_changes(rig->pool, spec.text, "take-5", 0, count_extent, &extents);
	if (thr_snapshot_pin(rig->pool, spec.text, 1, &pin, &snapshot))
		return;
	read_view(rig, (struct thr_view){ id, snapshot.overlay });
	if (writable)
		write_view(rig, (struct thr_view){ id, snapshot.overlay });
	thr_snapshot_unpin(&rig->pins, &pin);
}

static void use_pool(struct specimen *specimen, unsigned int choice)
{
	struct thr_check check = { .thorough = choice & 1 };
	struct rig *rig = &specimen->rig;
	unsigned int i;
	u64 id;

	thr_check(rig->pool, &check);
	thr_holes_list(rig->pool, 0, count_extent, &(unsigned int){ 0 });
	read_view(rig, VOLUME_VIEW);
	for (i = choice / 2 % 3; i < specimen->count; i += 3)
		use_snapshot(rig, specimen->snapshots[i].id, i % 2);
	write_view(rig, VOLUME_VIEW);
	thr_snapshot_take(rig->pool, choice / 8 % 3, "new", &id);
	write_view(rig, VOLUME_VIEW);
	if (choice & 0x20)
		thr_snapshot_restore(rig->pool, spec_of(specimen->snapshots[1].id).text, &id);
	if (choice % 8 == 3)
		thr_keep_master(rig->pool);
	if (choice & 0x40)
		thr_scrub_begin(rig->pool);
	if (choice & 0x80)
		thr_evacuate_begin(rig->pool, rig->config.disks[0]);
	work(rig->pool);

	for (i = 0; i < 2 * specimen->count; i += 2) {
		id = specimen->snapshots[i % specimen->count + i / specimen->count].id;
		thr_snapshot_delete(rig->pool, spec_of(id).text);
		if (i == specimen->count / 2 * 2)
			work(rig->pool);
	}
	work(rig->pool);
	thr_pool_pause(rig->pool);
}

static void repair_pool(struct copy *copy)
{
	struct thr_repair repair = { .forget_missing = true };
	struct thr_disks disks = copy_disks(copy);
	struct thr_check check = {};

	if (!thr_repair_plan(&repair, &disks)) {
		require(!thr_repair_commit(&repair));
		require(!check_copy(copy, &check) || (check.bad_chunks && !check.faults));
	}
	thr_repair_free(&repair);
}

/* What check and export do. */
static void inspect_pool(struct copy *copy, unsigned int choice)
{
	struct thr_victims victims = { .check.thorough = true };
	struct thr_disks disks = copy_disks(copy);
	struct thr_offline offline;

	if (choice & 1)
		disks.master = NULL;
	if (!thr_offline_open(&offline, &disks) && offline.pool->sectors <= copy->master->capacity)
		thr_victims_find(&offline, &victims);
	thr_victims_free(&victims);
	thr_offline_close(&offline);
}

int fuzz_one(const u8 *data, size_t size)
{
	struct input input = { data, size };
	unsigned int first = take(&input, 1), choice = take(&input, 1), i;
	struct base *base = get_base(first / 8 % ARRAY_SIZE(bases));
	struct copy copy = copy_fork(&base->specimen->disks, FATE_KEPT, &seed);

	for (i = 0; input.left && i < MAX_CHANGES; i++)
		change_block(&input, &copy,
			     &base->targets.all.at[take(&input, 1) % base->targets.all.count]);

	if (first % 8 == 7) {
		wipe_blocks(&copy, THR_SUPER_BLOCK(0), 1);
		wipe_blocks(&copy, THR_SUPER_BLOCK(1), 1);
	}
	if (first % 8 >= 5) {
		repair_pool(&copy);
	} else if (first % 8 == 4) {
		inspect_pool(&copy, choice);
	} else {
		base->specimen->rig.config.keep_master = first % 8;
		if (!specimen_open(base->specimen, &copy))
			use_pool(base->specimen, choice);
		rig_crash(&base->specimen->rig);
	}
	copy_destroy(&copy);
	require(!shim.memory);
	return 0;
}

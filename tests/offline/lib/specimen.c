// SPDX-License-Identifier: GPL-2.0-only
/* The histories of specimens. */

#include "specimen.h"

#define STAMP_ZERO	0
#define STAMP_COMMON	1	/* the same in every chunk */
#define MOST_AT_ONCE	24

const struct recipe recipes[] = {
	{ "clean", 3, 2045, 1, .snapshots = 12, .writes = 60, .overlays = true },
	{ "crashed", 3, 2048, 1, .snapshots = 10, .writes = 50, .overlays = true, .crashed = true },
	{ "redirects", 3, 2048, 1, .snapshots = 9, .writes = 70, .redirects = true },
	{ "restore", 4, 2040, 1, .snapshots = 9, .writes = 40, .redirects = true, .restore = true,
	  .crashed = true, .sealed = true },
	{ "diffs", 3, 2048, 1, .snapshots = 20, .writes = 50, .lazy = true, .sealed = true },
	{ "tiers", 3, 2048, 3, .cold = true, .snapshots = 12, .writes = 120, .overlays = true },
	{ "small", 0, 1500, 2, .snapshots = 12, .writes = 400, .overlays = true, .redirects = true,
	  .crashed = true },
	{ "many", 1, 256, 1, .snapshots = 200, .writes = 12, .lazy = true, .restore = true },
	{ "tiny", 3, 256, 1, .snapshots = 6, .writes = 50 },
	{ "watched", 0, 2100, 1, .snapshots = 4, .writes = 20, .ending = END_WATCHED },
	{ "halfway", 0, 2100, 1, .snapshots = 3, .writes = 30, .crashed = true,
	  .ending = END_HALFWAY },
	{ "sealed", 3, 4093, 1, .snapshots = 6, .writes = 20, .sealed = true },
	{ "moving", 0, 4400, 1, .snapshots = 3, .writes = 30, .sealed = true,
	  .ending = END_MOVING },
	{ "lost", 0, 2100, 1, .snapshots = 2, .writes = 30, .sealed = true, .ending = END_LOST },
	{ "bare", 0, 2100, 1, .snapshots = 1, .writes = 30, .crashed = true, .sealed = true,
	  .ending = END_BARE },
	{ "keeping", 0, 2100, 1, .snapshots = 1, .writes = 30, .crashed = true, .sealed = true,
	  .ending = END_KEEPING },
	{ "kept", 0, 2100, 1, .snapshots = 1, .writes = 30, .sealed = true, .ending = END_KEPT },
	{ "holes", 0, 2100, 1, .snapshots = 2, .writes = 80, .ending = END_HOLES, .holes = 4 },
	{ "fresh-holes", 0, 2100, 1, .snapshots = 1, .writes = 80, .crashed = true, .sealed = true,
	  .ending = END_HOLES, .holes = 2 },
	{}
};

const struct recipe *recipe_named(const char *name)
{
	const struct recipe *recipe = recipes;

	while (recipe->name && strcmp(recipe->name, name))
		recipe++;
	if (!recipe->name)
		tap_fail("there is no recipe '%s'", name);
	return recipe;
}

/* Versions of a chunk differ in little, and all of it compresses well. */
void specimen_chunk(const struct specimen *specimen, u64 chunk, u32 stamp, void *data)
{
	unsigned int shift = specimen->recipe->chunk_shift;
	u64 sectors = min(BIT_ULL(shift), specimen->recipe->sectors - (chunk << shift));
	size_t size = sectors << THR_SECTOR_SHIFT, done;
	__le32 *words = data;
	unsigned int i;

	stamp &= ~(STAMP_LOST | STAMP_GONE);
	memset(data + size, 0, BIT(shift + THR_SECTOR_SHIFT) - size);
	for (i = 0; i < 16; i++)
		words[i] = cpu_to_le32(stamp <= STAMP_COMMON ? stamp : 1000 + chunk);
	for (done = i * sizeof(*words); done < size; done *= 2)
		memcpy(data + done, data, min(done, size - done));
	for (i = 0; i < 4; i++)
		words[i] = cpu_to_le32(stamp);
}

static u32 *copy_stamps(const struct specimen *specimen, const u32 *stamps)
{
	return memcpy(must_alloc(specimen->chunks, sizeof(*stamps)), stamps,
		      specimen->chunks * sizeof(*stamps));
}

static u32 next_stamp(struct specimen *specimen)
{
	if (one_in(&specimen->seed, 16))
		return one_in(&specimen->seed, 4) ? STAMP_COMMON : STAMP_ZERO;
	return ++specimen->stamp;
}

void specimen_write(struct specimen *specimen, struct thr_view view, u32 *stamps,
		    unsigned int count)
{
	struct thr_pool *pool = specimen->rig.pool;
	u8 *data = must_alloc(MOST_AT_ONCE, thr_chunk_size(pool));
	struct drive_request requests[MOST_AT_ONCE];

	while (count) {
		unsigned int step = min(count,
					1 + (u32)random_below(&specimen->seed, MOST_AT_ONCE));
		u64 chunk = random_below(&specimen->seed, specimen->chunks);
		unsigned int i;

		for (i = 0; i < step; i++, count--) {
			chunk = (chunk + 1 + random_below(&specimen->seed, 3)) % specimen->chunks;
			stamps[chunk] = next_stamp(specimen);
			if (stamps == specimen->volume)
				specimen->written_in[chunk] = pool->counters[THR_LAST_SNAPSHOT];
			requests[i] = (struct drive_request){
				thr_chunks_to_sectors(pool, chunk), thr_chunk_length(pool, chunk),
				data + i * thr_chunk_size(pool)
			};
			specimen_chunk(specimen, chunk, stamps[chunk], requests[i].data);
		}
		expect_ok(drive_write(pool, &specimen->rig.batch, view, requests, step));
		expect_ok(drive_flush(pool, &specimen->rig.batch, view));
	}
	free(data);
}

struct model_snapshot *specimen_add_snapshot(struct specimen *specimen)
{
	struct model_snapshot *snapshot = &specimen->snapshots[specimen->count++];

	expect(specimen->count <= SPECIMEN_SNAPSHOTS);
	*snapshot = (struct model_snapshot){ .stamps = copy_stamps(specimen, specimen->volume) };
	return snapshot;
}

static void take_snapshot(struct specimen *specimen, unsigned int number)
{
	struct model_snapshot *snapshot = specimen_add_snapshot(specimen);
	unsigned int rank = specimen->recipe->lazy ? 0 : 1 + random_below(&specimen->seed, 4);

	if (number % 2)
		snprintf(snapshot->name, sizeof(snapshot->name), "take-%u", number);
	expect_ok(thr_snapshot_take(specimen->rig.pool, rank, number % 2 ? snapshot->name : NULL,
				    &snapshot->id));
}

void specimen_snapshot(struct specimen *specimen)
{
	take_snapshot(specimen, 0);
}

static struct model_snapshot *some_snapshot(struct specimen *specimen)
{
	return &specimen->snapshots[random_below(&specimen->seed, specimen->count)];
}

void specimen_forget(struct specimen *specimen, struct model_snapshot *snapshot)
{
	free(snapshot->stamps);
	free(snapshot->overlaid);
	specimen->count--;
	memmove(snapshot, snapshot + 1,
		(specimen->snapshots + specimen->count - snapshot) * sizeof(*snapshot));
}

void specimen_delete(struct specimen *specimen, struct model_snapshot *snapshot)
{
	rig_delete(&specimen->rig, snapshot->id);
	specimen_forget(specimen, snapshot);
}

static void write_overlay(struct specimen *specimen, struct model_snapshot *model)
{
	struct thr_pin pin = { .writer = specimen };
	struct thr_snapshot snapshot;

	expect_ok(thr_snapshot_pin(specimen->rig.pool, spec_of(model->id).text, 1, &pin,
				   &snapshot));
	if (!model->overlaid)
		model->overlaid = copy_stamps(specimen, model->stamps);
	specimen_write(specimen, (struct thr_view){ snapshot.id, snapshot.overlay },
		       model->overlaid, specimen->recipe->writes);
	thr_snapshot_unpin(&specimen->rig.pins, &pin);
}

static void restore(struct specimen *specimen)
{
	struct model_snapshot *source = some_snapshot(specimen);
	struct model_snapshot *undo = specimen_add_snapshot(specimen);

	expect_ok(thr_snapshot_restore(specimen->rig.pool, spec_of(source->id).text, &undo->id));
	memcpy(specimen->volume, source->stamps, specimen->chunks * sizeof(*specimen->volume));
}

static void take_turn(struct specimen *specimen, unsigned int turn)
{
	const struct recipe *recipe = specimen->recipe;
	unsigned int left = recipe->snapshots - turn;
	struct rig *rig = &specimen->rig;

	if (left == 5 && recipe->redirects) {
		rig->config.mode = THR_MODE_ROW;
		rig_reopen(rig, true);
	}
	if (left == 2 && recipe->crashed)
		rig_reopen(rig, true);
	if (recipe->restore && (left == 3 || left == 1))
		restore(specimen);

	take_snapshot(specimen, turn);
	specimen_write(specimen, VOLUME_VIEW, specimen->volume, recipe->writes);
	if (recipe->overlays && turn % 3 == 2)
		write_overlay(specimen, some_snapshot(specimen));
	if (turn % 4 == 1)
		specimen_delete(specimen, some_snapshot(specimen));
	if (left == 5 || (left > 5 && turn % 3 == 2))
		expect_ok(drive_settle(rig->pool));
}

int specimen_open(struct specimen *specimen, const struct copy *copy)
{
	struct rig *rig = &specimen->rig;

	copy = copy ?: &specimen->disks;
	rig->master = &copy->master->backend;
	memcpy(rig->disks, copy->pool, sizeof(rig->disks));
	rig->config.nr_disks = copy->count;
	rig->config.cold = specimen->recipe->cold ? BIT(specimen->recipe->disks - 1) : 0;
	return rig_open(rig);
}

static void make_disks(struct specimen *specimen)
{
	static const char *const names[RIG_DISKS] = { "pool0", "pool1", "pool2", "pool3" };
	const struct recipe *recipe = specimen->recipe;
	u8 *data = must_alloc(specimen->chunks, BIT(recipe->chunk_shift + THR_SECTOR_SHIFT));
	struct copy *disks = &specimen->disks;
	u64 chunk;

	for (chunk = 0; chunk < specimen->chunks; chunk++) {
		specimen->volume[chunk] = next_stamp(specimen);
		specimen_chunk(specimen, chunk, specimen->volume[chunk],
			       data + (chunk << (recipe->chunk_shift + THR_SECTOR_SHIFT)));
	}
	disks->master = ramdisk_create("master", recipe->sectors, 512);
	expect_ok(disks->master->backend.write(&disks->master->backend, 0, recipe->sectors, data));
	free(data);

	/* With several, the first is small enough to spill over. */
	for (; disks->count < recipe->disks; disks->count++)
		disks->pool[disks->count] =
			ramdisk_create(names[disks->count],
				       (recipe->disks > 1 ? 8 + 4 * disks->count : 16) * MIB, 512);
}

static void configure(struct thr_pool *pool, const struct recipe *recipe)
{
	expect_ok(thr_setting_set(pool, "on_full", "error"));
	expect_ok(thr_setting_set(pool, "cleaner", "off"));
	expect_ok(thr_setting_set(pool, "diff_window", "1"));
	expect_ok(thr_setting_set(pool, "checkpoint_every", "5"));
	if (recipe->sealed)
		expect_ok(thr_setting_set(pool, "seal", "on"));
	if (recipe->cold)
		expect_ok(thr_setting_set(pool, "cold_ranks", "3-4"));
}

void specimen_seal_journal(struct specimen *specimen)
{
	thr_pool_lock_all(specimen->rig.pool);
	expect_ok(thr_journal_seal(specimen->rig.pool));
	thr_pool_unlock_all(specimen->rig.pool);
}

struct specimen *specimen_create(const struct recipe *recipe, u64 seed)
{
	struct specimen *specimen = must_alloc(1, sizeof(*specimen));
	struct rig *rig = &specimen->rig;
	unsigned int turn;

	specimen->recipe = recipe;
	specimen->seed = seed;
	specimen->stamp = STAMP_COMMON;
	specimen->chunks = DIV_ROUND_UP(recipe->sectors, BIT_ULL(recipe->chunk_shift));
	specimen->volume = must_alloc(specimen->chunks, sizeof(*specimen->volume));
	specimen->master = must_alloc(specimen->chunks, sizeof(*specimen->master));
	specimen->written_in = must_alloc(specimen->chunks, sizeof(*specimen->written_in));
	/* Windows so small that there are runs on several levels. */
	*rig = (struct rig){
		.config = { .sectors = recipe->sectors, .chunk_shift = recipe->chunk_shift,
			    .windows = { .min = 64, .max = 160, .growth = 1, .ratio = 130 } },
		.cache_blocks = 16,
		.batch_sectors = THR_BATCH_SECTORS,
	};
	make_disks(specimen);
	expect_ok(specimen_open(specimen, NULL));
	configure(rig->pool, recipe);
	for (turn = 0; turn < recipe->snapshots; turn++)
		take_turn(specimen, turn);

	if (specimen_end(specimen)) {
		if (recipe->crashed)
			specimen_seal_journal(specimen);
		else
			expect_ok(thr_pool_pause(rig->pool));
	}
	rig_crash(rig);
	rig->config.windows = (struct thr_window_policy)THR_BVSM_POLICY;
	return specimen;
}

void specimen_destroy(struct specimen *specimen)
{
	while (specimen->count--) {
		free(specimen->snapshots[specimen->count].stamps);
		free(specimen->snapshots[specimen->count].overlaid);
	}
	copy_destroy(&specimen->disks);
	free(specimen->volume);
	free(specimen->master);
	free(specimen->written_in);
	free(specimen);
}

struct copy copy_fork(const struct copy *copy, enum fate fate, u64 *seed)
{
	struct copy fork = { .master = ramdisk_fork(copy->master, FATE_KEPT, seed) };

	for (; fork.count < copy->count; fork.count++)
		fork.pool[fork.count] = ramdisk_fork(copy->pool[fork.count], fate, seed);
	return fork;
}

void copy_destroy(struct copy *copy)
{
	ramdisk_destroy(copy->master);
	while (copy->count)
		ramdisk_destroy(copy->pool[--copy->count]);
}

struct thr_disks copy_disks(const struct copy *copy)
{
	struct thr_disks disks = { .master = &copy->master->backend };

	for (; disks.count < copy->count; disks.count++)
		disks.pool[disks.count] = &copy->pool[disks.count]->backend;
	return disks;
}

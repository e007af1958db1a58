// SPDX-License-Identifier: GPL-2.0-only
/*
 * How the history of a specimen ends, if its witnesses, seals or losses are the point.
 * All is sealed before a bare write, so the model knows exactly which chunks are lost.
 */

#include "bypass.h"
#include "specimen.h"

#define BARE_WRITES	4
#define WATCHED_SECTOR	800
#define OUTAGE_CHUNK	300
#define LATE_HOLE	1900

static void write_bare(struct specimen *specimen, u64 chunk, u32 stamp)
{
	struct thr_backend *master = &specimen->disks.master->backend;
	unsigned int shift = specimen->recipe->chunk_shift;
	void *data = must_alloc(1, BIT(shift + THR_SECTOR_SHIFT));

	specimen_chunk(specimen, chunk, stamp, data);
	expect_ok(master->write(master, chunk << shift, BIT(shift), data) ?: master->flush(master));
	free(data);
}

/* The first from @chunk on that the newest @depth snapshots share with the master. */
static u64 tamper(struct specimen *specimen, u64 chunk, unsigned int depth)
{
	u32 stamp = ++specimen->stamp;
	unsigned int i;

	while (specimen->written_in[chunk] >= specimen->snapshots[specimen->count - depth].id)
		expect(++chunk < specimen->chunks);
	write_bare(specimen, chunk, stamp);
	for (i = 0; i < specimen->count; i++)
		if (specimen->snapshots[i].id > specimen->written_in[chunk])
			specimen->snapshots[i].stamps[chunk] |= STAMP_LOST;
	specimen->volume[chunk] = stamp | STAMP_LOST;
	specimen->master[chunk] = stamp;
	return chunk;
}

/* In different pages of the seals, and in no witness. */
static u64 tamper_somewhere(struct specimen *specimen, unsigned int i, unsigned int depth)
{
	return tamper(specimen, 100 + i * (specimen->chunks / BARE_WRITES), depth);
}

static void seal_all(struct specimen *specimen)
{
	specimen_snapshot(specimen);
	expect_ok(drive_settle(specimen->rig.pool));
	expect_equal(rig_figure(&specimen->rig, thr_reseal_backlog), 0);
	memcpy(specimen->master, specimen->volume, specimen->chunks * sizeof(*specimen->master));
}

static void write_some(struct specimen *specimen)
{
	specimen_write(specimen, VOLUME_VIEW, specimen->volume, specimen->recipe->writes);
}

/* Returns the error of a write of @count chunks, with the stamps that follow the last. */
static int write_run(struct specimen *specimen, u64 chunk, unsigned int count)
{
	struct thr_pool *pool = specimen->rig.pool;
	u8 *data = must_alloc(count, thr_chunk_size(pool));
	const struct drive_request request = {
		thr_chunks_to_sectors(pool, chunk), thr_chunks_to_sectors(pool, count), data
	};
	unsigned int i;
	int r;

	for (i = 0; i < count; i++)
		specimen_chunk(specimen, chunk + i, ++specimen->stamp,
			       data + i * thr_chunk_size(pool));
	r = drive_write(pool, &specimen->rig.batch, VOLUME_VIEW, &request, 1);
	free(data);
	return r;
}

static void overwrite(struct specimen *specimen, u64 chunk)
{
	expect_ok(write_run(specimen, chunk, 1));
	specimen->volume[chunk] = specimen->stamp;
}

static void hook_disks(struct specimen *specimen,
		       bool (*hook)(void *context, const struct transfer *transfer))
{
	specimen->dark = false;
	specimen->disks.master->hook = hook;
	specimen->disks.master->context = specimen;
	specimen->disks.pool[0]->hook = hook;
	specimen->disks.pool[0]->context = specimen;
}

static bool dark_at_master(void *context, const struct transfer *transfer)
{
	struct specimen *specimen = context;

	specimen->dark |= transfer->disk == specimen->disks.master &&
			  transfer->direction == THR_WRITE;
	return specimen->dark;
}

/* The power goes when half of the first block has its new content. */
static void end_halfway(struct specimen *specimen)
{
	u32 stamp = specimen->stamp;
	unsigned int i;

	hook_disks(specimen, dark_at_master);
	expect_equal(write_run(specimen, 0, THR_BLOCK_SECTORS), -EIO);
	hook_disks(specimen, NULL);
	for (i = 0; i < THR_BLOCK_SECTORS / 2; i++) {
		specimen->volume[i] = ++stamp;
		write_bare(specimen, i, stamp);
	}
}

/* One broken capture is behind the cursor and one before it, and the base is hidden. */
static void end_moving(struct specimen *specimen)
{
	struct thr_pool *pool = specimen->rig.pool;

	seal_all(specimen);
	overwrite(specimen, tamper(specimen, 100, 2));
	overwrite(specimen, tamper(specimen, specimen->chunks - 100, 2));
	write_some(specimen);
	specimen_snapshot(specimen);
	write_some(specimen);
	specimen_delete(specimen, &specimen->snapshots[specimen->count - 2]);
	while (!pool->seals.cursor)
		expect_equal(thr_work_step(pool, THR_JOB_SEAL), 1);
}

/* Two captures are recorded as lost, one is yet to be compared, and one chunk is in the master. */
static void end_lost(struct specimen *specimen)
{
	u64 chunks[BARE_WRITES];
	unsigned int i;

	seal_all(specimen);
	for (i = 0; i < BARE_WRITES; i++)
		chunks[i] = tamper_somewhere(specimen, i, 2);
	overwrite(specimen, chunks[0]);
	overwrite(specimen, chunks[1]);
	specimen_snapshot(specimen);
	expect_ok(drive_settle(specimen->rig.pool));
	expect_equal(specimen->rig.pool->seals.lost, 2);
	overwrite(specimen, chunks[2]);
	write_some(specimen);
}

/* A crash with redirects across three snapshots, and then a mount of the bare master. */
static void end_bare(struct specimen *specimen)
{
	struct rig *rig = &specimen->rig;
	unsigned int i;

	seal_all(specimen);
	rig->config.mode = THR_MODE_ROW;
	rig_reopen(rig, true);
	for (i = 0; i < 3; i++) {
		if (i)
			specimen_snapshot(specimen);
		write_some(specimen);
	}
	specimen_seal_journal(specimen);
	expect(tamper(specimen, 0, 3) < THR_BLOCK_SECTORS);
	for (i = 1; i < BARE_WRITES; i++)
		tamper_somewhere(specimen, i, 3);
}

static bool dark_at_newest(void *context, const struct transfer *transfer)
{
	struct specimen *specimen = context;
	struct thr_pool *pool = specimen->rig.pool;

	specimen->dark |= pool->cmt.forced && pool->cmt.forced == pool->counters[THR_LAST_SNAPSHOT];
	return specimen->dark;
}

/* Without @finish, the power goes before the newest snapshot has its captures. */
static void keep_master(struct specimen *specimen, bool finish)
{
	struct model_snapshot *pending = specimen_add_snapshot(specimen);
	struct rig *rig = &specimen->rig;

	pending->id = rig->pool->counters[THR_LAST_SNAPSHOT] + 1;
	snprintf(pending->name, sizeof(pending->name), "pending-%llu", pending->id);
	memcpy(specimen->volume, specimen->master, specimen->chunks * sizeof(*specimen->volume));
	rig_crash(rig);
	rig->config.mode = THR_MODE_COW;
	rig->config.keep_master = true;
	hook_disks(specimen, finish ? NULL : dark_at_newest);
	expect_equal(rig_open(rig), finish ? 0 : -EIO);
	hook_disks(specimen, NULL);
	rig->config.keep_master = false;
}

/* The old snapshots read a capture from after the change too, and there is a second table. */
static void end_kept(struct specimen *specimen)
{
	u64 chunk = specimen->chunks - 1;

	keep_master(specimen, true);
	while (!(specimen->snapshots[specimen->count - 1].stamps[chunk] & STAMP_LOST))
		chunk--;
	overwrite(specimen, chunk);
	write_some(specimen);
	seal_all(specimen);
	write_some(specimen);
}

/* The pool learns of writes that went past it. */
static void suffer_outage(struct specimen *specimen, u64 first, unsigned int count)
{
	struct thr_trail trail;
	unsigned int i;
	u64 chunk;

	thr_trail_init(&trail, specimen->chunks, 0);
	for (chunk = first; chunk < first + count; chunk++) {
		for (i = 0; i < specimen->count; i++)
			if (specimen->snapshots[i].id > specimen->written_in[chunk])
				specimen->snapshots[i].stamps[chunk] |= STAMP_GONE;
		specimen->volume[chunk] = ++specimen->stamp;
		write_bare(specimen, chunk, specimen->stamp);
		thr_trail_mark(&trail, chunk, chunk);
	}
	expect_ok(thr_bypass_end(specimen->rig.pool, &trail, SPECIMEN_OUTAGES));
	thr_trail_destroy(&trail);
	specimen->losses += count;
}

static void flush(struct specimen *specimen)
{
	expect_ok(drive_flush(specimen->rig.pool, &specimen->rig.batch, VOLUME_VIEW));
}

static void rot_redirects(struct specimen *specimen, u64 first, unsigned int count)
{
	struct thr_pool *pool = specimen->rig.pool;
	struct thr_segment segment;
	struct thr_source source;
	struct thr_disk *disk;
	u64 chunk, sector;

	for (chunk = first; chunk < first + count; chunk++)
		overwrite(specimen, chunk);
	flush(specimen);
	mutex_lock(&pool->lock);
	for (chunk = first; chunk < first + count; chunk++) {
		expect_ok(thr_view_resolve(pool, VOLUME_VIEW, chunk, &source) ?:
			  thr_segment_get(pool, thr_location_segment(source.location), &segment));
		thr_segment_place(pool, &segment, thr_location_slot(source.location), &disk,
				  &sector);
		ramdisk_flip(specimen->disks.pool[0], sector << (THR_SECTOR_SHIFT + 3));
		specimen->volume[chunk] |= STAMP_GONE;
	}
	mutex_unlock(&pool->lock);
	specimen->losses += count;
}

static void clean_all(struct specimen *specimen)
{
	flush(specimen);
	while (!thr_master_is_complete(specimen->rig.pool))
		expect_equal(thr_clean_step(specimen->rig.pool, &specimen->rig.batch), 1);
}

static void take_held(struct specimen *specimen, enum thr_hold hold)
{
	struct model_snapshot *snapshot = &specimen->snapshots[specimen->count];

	specimen_snapshot(specimen);
	snapshot->hold = hold;
	expect_ok(thr_snapshot_hold(specimen->rig.pool, spec_of(snapshot->id).text, hold));
}

/*
 * An outage, and redirects that rot. After the last checkpoint two more holes open, one
 * closes and leaves a lost entry before a stored one, and one is hidden by a redirect.
 */
static void end_holes(struct specimen *specimen)
{
	struct rig *rig = &specimen->rig;

	specimen_snapshot(specimen);
	suffer_outage(specimen, OUTAGE_CHUNK, 3);
	expect_ok(thr_setting_set(rig->pool, "failure_timeout", "7"));
	rig->config.mode = THR_MODE_ROW;
	rig_reopen(rig, true);
	rot_redirects(specimen, FIRST_HOLE, specimen->recipe->holes);
	take_held(specimen, THR_HOLD_FIRM);
	clean_all(specimen);
	expect_ok(drive_settle(rig->pool));
	rig_reopen(rig, true);

	rot_redirects(specimen, LATE_HOLE, 2);
	clean_all(specimen);
	take_held(specimen, THR_HOLD_YIELDING);
	overwrite(specimen, FIRST_HOLE);
	overwrite(specimen, LATE_HOLE + 2);
	clean_all(specimen);
	overwrite(specimen, FIRST_HOLE + 1);
	flush(specimen);
	expect_equal(rig->pool->counters[THR_HOLES], specimen->recipe->holes + 1);
}

bool specimen_end(struct specimen *specimen)
{
	enum ending ending = specimen->recipe->ending;
	const u64 watched = WATCHED_SECTOR;

	if (ending == END_PLAIN)
		return true;
	expect_equal(specimen->recipe->chunk_shift, 0);
	expect_ok(thr_witnesses_watch(specimen->rig.pool, &watched, 1));
	if (ending == END_HALFWAY) {
		specimen_snapshot(specimen);
		write_some(specimen);
		end_halfway(specimen);
	}
	if (ending == END_HOLES)
		end_holes(specimen);
	if (ending == END_MOVING)
		end_moving(specimen);
	if (ending == END_LOST)
		end_lost(specimen);
	if (ending >= END_BARE)
		end_bare(specimen);
	if (ending == END_KEEPING)
		keep_master(specimen, false);
	if (ending == END_KEPT)
		end_kept(specimen);
	return ending != END_HALFWAY && ending != END_BARE && ending != END_KEEPING;
}

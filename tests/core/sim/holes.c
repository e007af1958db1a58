// SPDX-License-Identifier: GPL-2.0-only
/*
 * Rot that the world lives on with. One version of one chunk is lost: wherever the model
 * has that version an error is excused, and nowhere else.
 */

#include <stdlib.h>

#include "world.h"

/* Returns false if the view has the chunk in no slot. */
static bool flip_slot(struct world *world, struct thr_view view, u64 chunk)
{
	struct thr_pool *pool = world->rig.pool;
	struct thr_segment segment;
	struct thr_source source;
	struct thr_disk *disk;
	unsigned int i = 0;
	u64 sector;

	expect_ok(thr_view_resolve(pool, view, chunk, &source));
	if (!source.location || source.csum == THR_CSUM_ZERO || source.csum == THR_CSUM_LOST)
		return false;
	expect_ok(thr_segment_get(pool, thr_location_segment(source.location), &segment));
	thr_segment_place(pool, &segment, thr_location_slot(source.location), &disk, &sector);
	while (pool->config.disks[i] != disk)
		i++;
	trace(world, "rot: chunk %llu of %lld, in region %u", chunk, view.snapshot,
	      thr_segment_region(segment.id));
	ramdisk_flip(world->rig.disks[i], BYTES(sector) * 8 + pick(world, BYTES(1) * 8));
	events[thr_segment_region(segment.id) == THR_REGION_REDIRECT ? EVENT_ROTTEN_REDIRECT :
								       EVENT_ROTTEN_CAPTURE]++;
	return true;
}

/* The first chunk from a random one on that it has in the pool. NULL is the volume. */
static bool spoil(struct world *world, const struct model_snapshot *snapshot)
{
	struct thr_view view = snapshot ? (struct thr_view){ snapshot->id } : VOLUME_VIEW;
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;
	struct content *version = snapshot ? snapshot->frozen : model->volume;
	struct stretch chunk = chunk_at(world, thr_chunk_of(pool, pick(world, version->sectors)));
	bool found;

	mutex_lock(&pool->lock);
	do {
		found = flip_slot(world, view, thr_chunk_of(pool, chunk.sector));
	} while (!found && next_chunk(&chunk, version));
	mutex_unlock(&pool->lock);
	if (!found)
		return false;

	if (!content_differs(model->volume, version, chunk))
		content_spoil(model->volume, chunk, model->last_stamp);
	model_spoil_snapshots(model, content_share(version), chunk);
	content_put(version);
	return true;
}

bool step_spoil(struct world *world)
{
	struct model *model = &world->model;
	struct model_snapshot *snapshot = NULL;

	if (!world->history->rots || !stop_serving(world, "spoil"))
		return false;
	/* Until the journal is sealed, rot in its last record looks like a torn write. */
	content_begin_flush(model->volume);
	expect_ok(drive_flush(world->rig.pool, &world->rig.batch, VOLUME_VIEW));
	content_end_flush(model->volume);
	expect_ok(thr_work_rest(world->rig.pool));

	if (model->count && (thr_master_is_complete(world->rig.pool) || chance(world, 3)))
		snapshot = &model->snapshots[pick(world, model->count)];
	if (spoil(world, snapshot) && snapshot && chance(world, 2) &&
	    restore_snapshot(world, snapshot) && chance(world, 2)) {
		if (chance(world, 2))
			work_off(world, THR_JOB_CLEAN);
		restore_snapshot(world, &model->snapshots[model->count - 1]);
	}
	world->serving = true;
	return true;
}

/* A scrub flags the snapshots that have lost a chunk, and no others. */
bool step_audit(struct world *world)
{
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;
	unsigned int i;

	if (!model->damaged || pool->absent || has_setback(world) ||
	    !stop_serving(world, "audit"))
		return false;
	world->armed = false;
	/* Twice, as one that was under way may have passed a loss. */
	work_off(world, THR_JOB_SCRUB);
	if (succeeds(world, thr_scrub_begin(pool)))
		work_off(world, THR_JOB_SCRUB);
	/* A write-back that failed earlier fails the next checkpoint. */
	for (i = 0; !has_failed(world) && i < model->count; i++) {
		bool flagged = is_flagged(pool, model->snapshots[i].id);

		if (flagged == verify_snapshot(world, &model->snapshots[i], false))
			tap_fail("snapshot %llu is wrongly %s", model->snapshots[i].id,
				 flagged ? "flagged" : "not flagged");
		events[EVENT_FLAGGED] += flagged;
	}
	world->serving = true;
	return true;
}

void heal_volume(struct world *world)
{
	struct stretch chunk = chunk_at(world, 0);
	struct thr_pool *pool = world->rig.pool;
	struct model *model = &world->model;
	void *data = must_alloc(chunk.sectors, BYTES(1));

	do {
		struct drive_request request = {
			chunk.sector, thr_chunk_length(pool, thr_chunk_of(pool, chunk.sector)), data
		};
		u32 stamp;

		if (!content_may_be_lost(model->volume, chunk, false))
			continue;
		stamp = model->last_stamp += 2;
		stamp_fill(data, request.sector, request.sectors, stamp);
		model->master_may_lag = true;
		content_begin_write(model->volume, request.sector, request.sectors, stamp,
				    model->span);
		expect_ok(drive_write(pool, &world->rig.batch, VOLUME_VIEW, &request, 1));
		content_end_write(model->volume, stamp, false);
	} while (next_chunk(&chunk, model->volume));
	free(data);
}

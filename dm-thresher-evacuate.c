// SPDX-License-Identifier: GPL-2.0-only
/*
 * Emptying a device. It is marked as leaving, so that nothing new lands on it,
 * and then whatever is on it is written anew: nodes, index blocks, segments and
 * at last, if it has them, the superblocks. The mark is durable, so a table may
 * leave out a leaving device that is empty.
 */

#include "super.h"

#define STEP_VISITS 32

/* A fast device that stays, or THR_MAX_DEVICES. */
static unsigned int other_home(struct thr_pool *pool)
{
	unsigned int i = 0;

	while (i < THR_MAX_DEVICES && !thr_device_takes(&pool->space.devices[i], false))
		i++;
	return i;
}

/* A cold device that was out of reach has no disk. Of several, any empty one will do. */
static struct thr_device *device_of(struct thr_pool *pool, struct thr_disk *disk)
{
	unsigned int i = thr_space_device(pool, disk);
	struct thr_device *device, *found = NULL;

	if (i < THR_MAX_DEVICES)
		return &pool->space.devices[i];
	for (device = pool->space.devices; device < pool->space.devices + pool->space.end; device++)
		if (device->serial && !device->disk &&
		    (!found || device->used_blocks < found->used_blocks))
			found = device;
	return found;
}

/* The device is marked already. */
static int check_room(struct thr_pool *pool, const struct thr_device *device, const char *name)
{
	struct thr_totals cold = thr_space_totals(pool, THR_DEVICE_COLD | THR_DEVICE_LEAVING,
						  THR_DEVICE_COLD);
	u64 needed = device->used_blocks << THR_BLOCK_SHIFT, fast = thr_space_spare(pool);
	u64 metadata = (pool->counters[THR_TREE_BLOCKS] + pool->counters[THR_RUN_BLOCKS]) <<
		       THR_BLOCK_SHIFT;

	if (other_home(pool) == THR_MAX_DEVICES)
		return thr_refuse(pool, -ENOSPC,
				  "cannot evacuate %s: it is the last fast device; add another",
				  name);
	if (needed > fast + cold.free ||
	    (!(device->flags & THR_DEVICE_COLD) && (!fast || min(needed, metadata) > fast)))
		return thr_refuse(pool, -ENOSPC,
				  "cannot evacuate %s: it holds %llu sectors, and the others have room for %llu fast and %llu cold",
				  name, needed, fast, cold.free);
	return 0;
}

static int begin(struct thr_pool *pool, struct thr_disk *disk)
{
	struct thr_evacuation *evacuation = &pool->work.evacuation;
	struct thr_device *device = device_of(pool, disk);
	const char *name = thr_disk_name(disk);
	int r;

	if (thr_pool_failed(pool))
		return thr_refuse(pool, -EIO, "the pool has failed");
	if (!device)
		return thr_refuse(pool, -ENODEV, "%s is not a device of the pool", name);
	if (device->flags & THR_DEVICE_LEAVING)
		return 0;
	if (evacuation->device)
		return thr_refuse(pool, -EBUSY, "another device is being evacuated");

	r = min(thr_regions_close(pool, true), 0) ?: thr_pool_checkpoint(pool);
	if (r)
		return r;
	device->flags |= THR_DEVICE_LEAVING;
	r = check_room(pool, device, name);
	if (r) {
		device->flags &= ~THR_DEVICE_LEAVING;
		return r;
	}
	thr_index_cancel(pool);
	*evacuation = (struct thr_evacuation){ .device = device };
	return 0;
}

int thr_evacuate_begin(struct thr_pool *pool, struct thr_disk *disk)
{
	int r;

	mutex_lock(&pool->work_lock);
	thr_pool_lock_all(pool);
	r = begin(pool, disk);
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);
	return r;
}

int thr_evacuate_result(struct thr_pool *pool, struct thr_disk *disk)
{
	struct thr_device *device;
	int r = 0;

	mutex_lock(&pool->lock);
	device = device_of(pool, disk);
	if (!device || !(device->flags & THR_DEVICE_LEAVING))
		r = pool->work.evacuation.error ?: -EIO;
	else if (device == pool->work.evacuation.device)
		r = -EINPROGRESS;
	mutex_unlock(&pool->lock);
	return r;
}

static bool is_leaving(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind)
{
	return thr_space_is_leaving(pool, pointer.address);
}

/* To its own tier if that has room. Redirects and overlays stay fast. */
static int move_segment(struct thr_pool *pool, const struct thr_segment *segment)
{
	bool cold = thr_segment_is_cold(pool, segment);
	int r = thr_repack_move(pool, segment, cold);

	if (r == -ENOSPC && thr_segment_region(segment->id) <= THR_MAX_RANK)
		r = thr_repack_move(pool, segment, !cold);
	return r;
}

/* Returns 1 to end the step. An error leaves something behind, and is no reason to stop. */
static int visit(struct thr_pool *pool, struct thr_tour *tour)
{
	struct thr_segment segment;
	int r;

	if (tour->stage == THR_TOUR_TREE) {
		r = thr_tree_renew(pool, &tour->key, is_leaving);
		if (tour->key.head == U64_MAX)
			*tour = (struct thr_tour){ .stage = THR_TOUR_INDEX };
		return r;
	}
	if (tour->stage == THR_TOUR_INDEX) {
		r = thr_index_renew(pool, &tour->index, is_leaving);
		if (!r)
			tour->stage = THR_TOUR_DATA;
		return min(r, 0);
	}

	r = thr_segment_tour(pool, &tour->key, &segment);
	if (r == -ENOENT) {
		tour->stage = THR_TOUR_END;
		return 1;
	}
	if (r || !segment.blocks || !thr_space_is_leaving(pool, segment.start))
		return r;
	return move_segment(pool, &segment) ?: 1;
}

static int finish(struct thr_pool *pool, struct thr_evacuation *evacuation)
{
	struct thr_device *device = evacuation->device;
	unsigned int index = device - pool->space.devices;
	int r = thr_garbage_step(pool) ?: thr_pool_checkpoint(pool);

	if (r > 0)
		return r;
	/* Things move between the places that a tour has yet to visit and those it has. */
	if (!r && device->used_blocks && device->used_blocks < evacuation->used_blocks) {
		evacuation->tour.stage = THR_TOUR_START;
		return 1;
	}

	evacuation->device = NULL;
	if (!r && !device->used_blocks && index == pool->journal.home)
		return thr_super_move(pool, other_home(pool)) ?: 1;
	if (!r && !device->used_blocks)
		return 1;

	device->flags &= ~THR_DEVICE_LEAVING;
	evacuation->error = evacuation->error == -ENOSPC ? -ENOSPC : -EIO;
	thr_log(pool->config.name, "cannot evacuate device %u: %llu sectors %s", index,
		device->used_blocks << THR_BLOCK_SHIFT, evacuation->error == -ENOSPC ?
		"find no room" : "cannot be moved; scrub, and delete the damaged snapshots");
	/* The mark must be gone before the journal puts anything there. */
	return thr_pool_checkpoint(pool) ?: 1;
}

int thr_evacuate_step(struct thr_pool *pool)
{
	struct thr_evacuation *evacuation = &pool->work.evacuation;
	struct thr_tour *tour = &evacuation->tour;
	unsigned int i;

	if (!evacuation->device)
		return 0;
	if (tour->stage == THR_TOUR_START) {
		bool cold = evacuation->device->flags & THR_DEVICE_COLD;

		*tour = (struct thr_tour){ .stage = cold ? THR_TOUR_DATA : THR_TOUR_TREE };
		evacuation->used_blocks = evacuation->device->used_blocks;
		evacuation->error = 0;
	}
	if (tour->stage == THR_TOUR_END || !evacuation->device->used_blocks)
		return finish(pool, evacuation);

	for (i = 0; i < STEP_VISITS; i++) {
		int r = visit(pool, tour);

		if (r < 0)
			evacuation->error = r;
		if (r)
			break;
	}
	return 1;
}

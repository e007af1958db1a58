// SPDX-License-Identifier: GPL-2.0-only
/* The steps of cow.h in order, with the master's share of each write. */

#include "drive.h"

bool drive_is_direct(struct thr_pool *pool, const struct drive_request *request)
{
	bool direct;

	spin_lock(&pool->map_lock);
	direct = thr_write_is_direct(pool, request->sector, request->sectors);
	spin_unlock(&pool->map_lock);
	return direct;
}

/* Takes the part that lies in one chunk off the front of @rest. */
static struct drive_request take_piece(struct thr_pool *pool, struct drive_request *rest)
{
	u64 end = thr_chunks_to_sectors(pool, thr_chunk_of(pool, rest->sector) + 1);
	struct drive_request piece = *rest;

	piece.sectors = min_t(u64, rest->sectors, end - rest->sector);
	rest->sector += piece.sectors;
	rest->sectors -= piece.sectors;
	rest->data += piece.sectors << THR_SECTOR_SHIFT;
	return piece;
}

void drive_fill(struct thr_pool *pool, struct thr_batch *batch, const struct drive_request *request)
{
	struct drive_request rest = *request;

	while (rest.sectors) {
		struct drive_request piece = take_piece(pool, &rest);
		struct thr_item *item = thr_batch_find(batch, thr_chunk_of(pool, piece.sector));
		size_t skip = piece.sector & (thr_chunk_sectors(pool) - 1);

		if (item && item->action == THR_DIVERT)
			memcpy(item->data + (skip << THR_SECTOR_SHIFT), piece.data,
			       piece.sectors << THR_SECTOR_SHIFT);
	}
}

static int to_master(struct thr_pool *pool, const struct drive_request *request)
{
	return thr_master_write(pool, request->sector, request->sectors, request->data);
}

int drive_release(struct thr_pool *pool, struct thr_batch *batch, int error,
		  const struct drive_request *request)
{
	struct drive_request rest = *request, run = { rest.sector, 0, rest.data };
	int r = 0;

	while (!r && rest.sectors) {
		struct drive_request piece = take_piece(pool, &rest);
		struct thr_item *item = thr_batch_find(batch, thr_chunk_of(pool, piece.sector));

		if (item && (error || item->error))
			return -EIO;
		if (item && item->action == THR_DIVERT) {
			r = to_master(pool, &run);
			run = (struct drive_request){ rest.sector, 0, rest.data };
		} else {
			run.sectors += piece.sectors;
		}
	}
	return r ?: to_master(pool, &run);
}

/* Writes as many as it can in one batch. Returns how many, or why not the first. */
static int write_batch(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view,
		       const struct drive_request *requests, unsigned int count, bool sync)
{
	unsigned int planned, i;
	int refusal = 0, r;

	mutex_lock(&pool->lock);
	thr_write_begin(pool, batch, view);
	for (planned = 0; planned < count; planned++) {
		refusal = thr_write_plan(pool, batch, requests[planned].sector,
					 requests[planned].sectors);
		if (refusal)
			break;
	}
	thr_write_claim(pool, batch);
	mutex_unlock(&pool->lock);

	thr_write_read(pool, batch);
	for (i = 0; i < planned; i++)
		drive_fill(pool, batch, &requests[i]);
	r = thr_write_commit(pool, batch, sync);
	thr_write_end(pool, batch);
	for (i = 0; !r && i < planned; i++)
		r = drive_release(pool, batch, 0, &requests[i]);
	return r ?: (int)planned ?: refusal;
}

int drive_write(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view,
		const struct drive_request *requests, unsigned int count)
{
	while (count) {
		int r = write_batch(pool, batch, view, requests, count, false);

		if (r > 0) {
			requests += r;
			count -= r;
		} else if (r == -EAGAIN) {
			r = thr_work_step(pool, THR_JOB_CLEAN) ?: r;
		} else if (r == -ENOSPC) {
			r = thr_work_make_room(pool) ?: r;
		}
		if (r < 0)
			return r;
	}
	return 0;
}

int drive_flush(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view)
{
	bool volume = view.snapshot == THR_VOLUME;
	int r = 0;

	if (volume ? READ_ONCE(pool->journal.owes_volume) : READ_ONCE(pool->journal.owes_flush))
		r = write_batch(pool, batch, view, NULL, 0, true);
	if (!r && volume)
		r = thr_disk_flush(pool->config.master);
	return r;
}

int drive_work(struct thr_pool *pool, unsigned int jobs)
{
	int r;

	do {
		r = thr_work_step(pool, jobs);
	} while (r > 0);
	return r;
}

int drive_settle(struct thr_pool *pool)
{
	return drive_work(pool, THR_JOB_ALL);
}

u64 drive_live_sectors(struct thr_pool *pool)
{
	unsigned int region;
	u64 sectors = 0;

	for (region = 0; region < THR_REGIONS; region++)
		sectors += thr_region_sectors(pool, region);
	return sectors;
}

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Drives the core as the I/O layer does, but without bios. It also compiles in
 * the kernel, for KUnit.
 */
#ifndef THRESHER_TEST_DRIVE_H
#define THRESHER_TEST_DRIVE_H

#include "cow.h"
#include "pool.h"
#include "view.h"

#define VOLUME_VIEW ((struct thr_view){ .snapshot = THR_VOLUME })

struct drive_request {
	u64 sector;
	unsigned int sectors;
	void *data;
};

bool drive_is_direct(struct thr_pool *pool, const struct drive_request *request);
/* Copies a request's data into the items that are diverted. */
void drive_fill(struct thr_pool *pool, struct thr_batch *batch,
		const struct drive_request *request);
/* Sends the rest of it to the master, unless it depends on a commit that gave @error. */
int drive_release(struct thr_pool *pool, struct thr_batch *batch, int error,
		  const struct drive_request *request);
/* All steps, for requests that fit one batch. It cleans and evicts if it has to. */
int drive_write(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view,
		const struct drive_request *requests, unsigned int count);
int drive_flush(struct thr_pool *pool, struct thr_batch *batch, struct thr_view view);
/* Does @jobs until none is left. */
int drive_work(struct thr_pool *pool, unsigned int jobs);
int drive_settle(struct thr_pool *pool);
/* What the live data takes. Needs pool->lock, or a pool at rest. */
u64 drive_live_sectors(struct thr_pool *pool);

#endif

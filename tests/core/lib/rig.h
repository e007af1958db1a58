/* SPDX-License-Identifier: GPL-2.0-only */
/* An open pool over backends. Apart from rig_open(), an error fails the test. */
#ifndef THRESHER_TEST_RIG_H
#define THRESHER_TEST_RIG_H

#include "drive.h"
#include "ramdisk.h"
#include "tap.h"

#define RIG_DISKS	4
#define MIB		2048ULL		/* in sectors */

struct rig {
	/* The caller sets these, and in @config all but the disks and the pins. */
	struct thr_config config;
	struct thr_backend *master;
	struct ramdisk *disks[RIG_DISKS];
	unsigned int cache_blocks;
	unsigned int batch_sectors;

	struct thr_pins pins;
	struct thr_pool *pool;
	struct thr_batch batch;
	struct thr_backend stub;
};

/* Returns the error of examining or opening. It needs rig_crash() either way. */
int rig_open(struct rig *rig);
/* Drops all that is in memory. The disks stay. */
void rig_crash(struct rig *rig);
void rig_reopen(struct rig *rig, bool cleanly);

/* One pool disk under a stub master, with 4 KiB chunks. It is not open yet. */
void rig_init(struct rig *rig, u64 chunks, u64 pool_sectors);
void rig_destroy(struct rig *rig);
/* Overwrites whole chunks of a stub master. */
void rig_write(struct rig *rig, const u64 *chunks, unsigned int count);
u64 rig_snapshot(struct rig *rig, unsigned int rank);
void rig_delete(struct rig *rig, u64 id);

/* What the first pool disk has seen since it was opened. */
const struct thr_disk_stats *rig_stats(struct rig *rig);
/* Takes pool->lock for one of the core's figures. */
u64 rig_figure(struct rig *rig, u64 (*figure)(struct thr_pool *pool));

struct spec {
	char text[24];
};

struct spec spec_of(u64 id);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* A disk in memory, open to a test's meddling. */
#ifndef THRESHER_KUNIT_RAMDISK_H
#define THRESHER_KUNIT_RAMDISK_H

#include <linux/xarray.h>

#include "disk.h"

struct thr_disk {
	const char *name;
	u64 sectors;
	struct xarray blocks;	/* a missing one is zero */
	struct xarray cache;
	unsigned int flushes;
	unsigned int holds;
	bool failing;		/* writes and flushes fail */
};

void ramdisk_init(struct thr_disk *disk, const char *name, u64 sectors);
void ramdisk_destroy(struct thr_disk *disk);
/* Dirty blocks are lost, as in a crash. */
void ramdisk_drop_cache(struct thr_disk *disk);
/* The stored bytes, up to the end of the sector's block. */
u8 *ramdisk_at(struct thr_disk *disk, u64 sector);

#endif

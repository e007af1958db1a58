/* SPDX-License-Identifier: GPL-2.0-only */
/* Disks in memory, with a write cache that a power cut can spoil. */
#ifndef THRESHER_TEST_RAMDISK_H
#define THRESHER_TEST_RAMDISK_H

#include "backend.h"

/* Pages of 4 KiB. A missing one is that of @base, or zero. */
struct image {
	const struct image *base;
	u8 **pages;
	u64 *owned;		/* the numbers of those that it has */
	size_t count, room;
};

/* What becomes of the writes since the last flush. */
enum fate {
	FATE_LOST,
	FATE_KEPT,
	FATE_CACHED,	/* the host died but the disk did not: still there, still volatile */
	FATE_NEWEST,	/* the last overtook all others */
	FATE_ONE_LOST,
	FATE_SOME,	/* each write by chance, so any order is possible */
	FATE_TORN,	/* each logical sector by chance */
	FATE_ONE_TORN,	/* all but one logical sector */
	FATES
};

struct transfer {
	struct ramdisk *disk;
	enum thr_direction direction;
	u64 sector;
	unsigned int sectors;
	bool done;
};

struct ramdisk {
	struct thr_backend backend;
	u64 capacity;			/* in sectors; backend.sectors may grow to it */
	bool volatile_cache;
	bool metadata_only;		/* drop data, so that huge pools fit in memory */
	/* Called before each transfer or flush, and after each transfer. True fails it. */
	bool (*hook)(void *context, const struct transfer *transfer);
	void *context;

	struct image durable, cached;
	struct list_head unflushed;
	unsigned int nr_unflushed;
};

struct ramdisk *ramdisk_create(const char *name, u64 capacity, unsigned int sector_size);
void ramdisk_destroy(struct ramdisk *disk);
/* The disk as a power cut would leave it. @disk must not change while that is in use. */
struct ramdisk *ramdisk_fork(const struct ramdisk *disk, enum fate fate, u64 *seed);
void ramdisk_cut(struct ramdisk *disk, enum fate fate, u64 *seed);
/* A read that the hook does not see. */
void ramdisk_peek(const struct ramdisk *disk, u64 sector, unsigned int sectors, void *data);
/* Flips a bit of the medium. */
void ramdisk_flip(struct ramdisk *disk, u64 bit);
const char *fate_name(enum fate fate);

/* Masters of any size that ignore writes. Each sector differs, or all are zero. */
struct thr_backend stub_master(u64 sectors, bool zero);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Small pools with a seeded history, and a model of what each of their views
 * holds. A chunk's content follows from its number and a stamp.
 */
#ifndef THRESHER_TEST_SPECIMEN_H
#define THRESHER_TEST_SPECIMEN_H

#include "offline.h"
#include "rig.h"

#define SPECIMEN_SNAPSHOTS 256

struct recipe {
	const char *name;
	unsigned int chunk_shift;
	u64 sectors;			/* of the volume */
	unsigned int disks;
	bool cold;			/* the last of them */
	unsigned int snapshots;
	unsigned int writes;		/* after each */
	bool lazy, overlays;
	bool redirects, restore;	/* left pending */
	bool crashed;			/* with the last snapshots in a sealed journal */
};

/* Ends with one that has no name. */
extern const struct recipe recipes[];

struct model_snapshot {
	u64 id;
	char name[THR_NAME_SIZE];
	u32 *stamps;
	u32 *overlaid;			/* with its overlay, or NULL */
};

/* The disks of a pool, as they are or as a fork of them. */
struct copy {
	struct ramdisk *master;
	struct ramdisk *pool[RIG_DISKS];
	unsigned int count;
};

struct specimen {
	const struct recipe *recipe;
	struct copy disks;
	struct rig rig;
	u64 seed;
	u64 chunks;
	u32 stamp;
	u32 *volume;
	struct model_snapshot snapshots[SPECIMEN_SNAPSHOTS];
	unsigned int count;
};

const struct recipe *recipe_named(const char *name);
/* It leaves the pool closed. */
struct specimen *specimen_create(const struct recipe *recipe, u64 seed);
void specimen_destroy(struct specimen *specimen);
/* Opens @copy, or the specimen's own disks, with specimen->rig. */
int specimen_open(struct specimen *specimen, const struct copy *copy);
void specimen_write(struct specimen *specimen, struct thr_view view, u32 *stamps,
		    unsigned int count);
void specimen_chunk(const struct specimen *specimen, u64 chunk, u32 stamp, void *data);

struct copy copy_fork(const struct copy *copy, enum fate fate, u64 *seed);
void copy_destroy(struct copy *copy);
struct thr_disks copy_disks(const struct copy *copy);

#endif

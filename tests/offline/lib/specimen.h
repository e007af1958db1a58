/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Small pools with a seeded history, and a model of what each of their views
 * holds. A chunk's content follows from its number and a stamp.
 */
#ifndef THRESHER_TEST_SPECIMEN_H
#define THRESHER_TEST_SPECIMEN_H

#include "offline.h"
#include "rig.h"

#define SPECIMEN_SNAPSHOTS	256
#define SPECIMEN_OUTAGES	3
#define FIRST_HOLE		1000

/* On a stamp: a bare write has replaced that content, and a snapshot must fail to read it. */
#define STAMP_LOST BIT(31)
/* That content is nowhere, and the pool knows. Any view may fail to read it. */
#define STAMP_GONE BIT(30)

/* ending.c describes them. Those from END_MOVING on have bare writes. */
enum ending {
	END_PLAIN, END_WATCHED, END_HALFWAY, END_HOLES,
	END_MOVING, END_LOST, END_BARE, END_KEEPING, END_KEPT
};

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
	bool sealed;
	enum ending ending;
	unsigned int holes;		/* in a row from FIRST_HOLE, and at least 2 */
};

/* Ends with one that has no name. */
extern const struct recipe recipes[];

struct model_snapshot {
	u64 id;
	char name[THR_NAME_SIZE];
	enum thr_hold hold;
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
	u32 *master;			/* the bare one, from END_BARE on */
	u64 *written_in;		/* the span of each chunk's last write */
	u64 losses;			/* holes and lost entries */
	bool dark;			/* the power has gone */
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

/* Steps of a history. The first two are for the model alone. */
struct model_snapshot *specimen_add_snapshot(struct specimen *specimen);
void specimen_forget(struct specimen *specimen, struct model_snapshot *snapshot);
void specimen_snapshot(struct specimen *specimen);
void specimen_delete(struct specimen *specimen, struct model_snapshot *snapshot);
void specimen_seal_journal(struct specimen *specimen);
/* Returns whether the pool is still running. */
bool specimen_end(struct specimen *specimen);

static inline bool has_bare_writes(const struct specimen *specimen)
{
	return specimen->recipe->ending >= END_MOVING;
}

struct copy copy_fork(const struct copy *copy, enum fate fate, u64 *seed);
void copy_destroy(struct copy *copy);
struct thr_disks copy_disks(const struct copy *copy);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Repair. Planning does all of it on drafts of the disks, and checks the result.
 * Committing writes that to space which the old state does not use, and the
 * superblocks last, so a crash leaves the old pool or the new.
 *
 * A snapshot that is kept is right, or gives an I/O error where the plan says. Only
 * where the plan says that seals or witnesses go can a changed master escape notice.
 */
#ifndef THRESHER_CHECK_REPAIR_H
#define THRESHER_CHECK_REPAIR_H

#include "victims.h"

struct thr_salvage;

struct thr_repair {
	/* The caller sets these. */
	bool forget_missing;		/* do without a device or a tree that is not found */
	unsigned int chunk_sectors;	/* for when nothing on the disks says; or 0 */
	void (*progress)(u64 sectors, u64 total);

	/* What was found. */
	unsigned long descriptors;	/* damaged, by device */
	unsigned long forgotten;	/* devices */
	bool bad_copy;			/* of the superblock */
	bool no_super;
	bool no_tree;			/* that can stand in for it */
	u64 flipped_bits;
	u64 lost_nodes;
	u64 adopted_nodes;		/* found below a lost one */
	u64 lost_runs;			/* blocks of the index */
	u64 journal_gaps;
	u64 rescued_chunks;		/* found by their checksums */

	/* What will be done, and what it costs. */
	bool rebuild;			/* the tree and the index are written anew */
	DECLARE_ARRAY(deleted, struct thr_snapshot);
	u64 vanished;			/* snapshots of which nothing is known */
	DECLARE_ARRAY(nameless, u64);	/* snapshots whose records are made anew */
	DECLARE_ARRAY(reset, u64);	/* snapshots that lose their overlays */
	DECLARE_ARRAY(abandoned, u64);	/* sources of restores that cannot go on */
	bool volume_loses;		/* redirects are lost */
	bool volume_may_lose;		/* they may be, if there were any */
	u64 lost_holes;			/* that will read as what the master has */
	u64 holes_first, holes_end;	/* the chunks that they are among */
	bool holes_may_be_lost;		/* others, that nothing has counted */
	bool witnesses_lost;		/* they are disarmed */
	bool seals_lost;		/* some of the current table */
	bool seals_dropped;		/* all of it but the broken ones, for lack of room */
	struct thr_victims victims;

	/* The pool as it will be. It can be read until the repair is freed. */
	struct thr_offline result;
	struct thr_salvage *salvage;
};

/*
 * Writes nothing, logs why it fails, and needs thr_repair_free() either way.
 * -ENODEV asks for @forget_missing, -ENXIO for the master and -EDOM for
 * @chunk_sectors.
 */
int thr_repair_plan(struct thr_repair *repair, const struct thr_disks *disks);
int thr_repair_commit(struct thr_repair *repair);
void thr_repair_free(struct thr_repair *repair);

/* May the volume give older content than was written, and no error? */
static inline bool thr_repair_hurts_volume(const struct thr_repair *repair)
{
	return repair->volume_loses || repair->volume_may_lose || repair->abandoned.count ||
	       repair->lost_holes;
}

static inline bool thr_repair_is_needed(const struct thr_repair *repair)
{
	return repair->rebuild || repair->descriptors || repair->bad_copy;
}

#endif

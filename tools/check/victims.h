/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A check that also says whom its bad chunks concern.
 */
#ifndef THRESHER_CHECK_VICTIMS_H
#define THRESHER_CHECK_VICTIMS_H

#include "offline.h"

struct thr_victims {
	struct thr_check check;
	DECLARE_ARRAY(entries, struct thr_entry);
	u64 torn;			/* left out of those, and of check.bad_chunks */
	/* A thorough check also finds these two. */
	u64 compared;			/* chunks of the master, with the seals */
	u64 broken;			/* further chunks, that somebody lost to a seal */
	DECLARE_ARRAY(snapshots, u64);	/* that would meet any of them, in order */
	DECLARE_ARRAY(chunks, u64);	/* of the volume that would, in order */
};

/*
 * The caller sets up victims->check as for thr_check(), and this returns the
 * same, or -EILSEQ for a broken seal. It changes the drafts.
 */
int thr_victims_find(struct thr_offline *offline, struct thr_victims *victims);
void thr_victims_free(struct thr_victims *victims);

/* broken.c: the part of that which finds victims->broken. It needs pool->lock. */
int thr_victims_of_seals(struct thr_pool *pool, struct thr_victims *victims);

static inline u64 thr_victims_lost(const struct thr_victims *victims)
{
	return victims->entries.count + victims->broken;
}

#endif

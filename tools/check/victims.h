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
	DECLARE_ARRAY(snapshots, u64);	/* that would meet one of the entries */
	DECLARE_ARRAY(chunks, u64);	/* of the volume that would, in order */
};

/*
 * The caller sets up victims->check as for thr_check(), and this returns the
 * same. It flags the snapshots as damaged, in the drafts.
 */
int thr_victims_find(struct thr_offline *offline, struct thr_victims *victims);
void thr_victims_free(struct thr_victims *victims);

#endif

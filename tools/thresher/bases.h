/* SPDX-License-Identifier: GPL-2.0-only */
/* The bases of the next incremental streams: the newest snapshots sent and received. */
#ifndef THRESHER_BASES_H
#define THRESHER_BASES_H

#include "notes.h"

/* Is its hold the one that bases_update() gives, and so not the user's? */
bool is_held_as_base(const struct notes *notes, const struct snapshot *snapshot);
/* Has a full pool evict them last, and no longer those before them. It only warns. */
void bases_update(const struct volume *volume);
int bases_mark_sent(const struct volume *volume, const struct snapshot *snapshot);
/*
 * Sends "VERB ID EXTRA" for the user, to whom a base is not held. Prints nothing,
 * and returns a negative errno. Call bases_update() afterwards.
 */
int bases_tell(const struct volume *volume, u64 id, const char *verb, const char *extra);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The writes to a writable shadow. Calls need pool->lock and may sleep.
 */
#ifndef DM_THRESHER_OVERLAY_H
#define DM_THRESHER_OVERLAY_H

#include "cst.h"

/* Returns -ENOENT if the chunk was not written. */
int thr_overlay_get(struct thr_pool *pool, u64 overlay, u64 chunk, struct thr_source *source);
int thr_overlay_add(struct thr_pool *pool, const struct thr_entry *entry);
/* Frees one chunk of a dropped overlay. Returns -ENOENT once it is gone. */
int thr_overlay_shred(struct thr_pool *pool, u64 overlay);
/* Counts stored chunks from *@chunk on, some at a time. Returns 1 if more follow. */
int thr_overlay_count(struct thr_pool *pool, u64 overlay, u64 *chunk, u64 *count);

#endif

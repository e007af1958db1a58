/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Going on without a failed pool, and putting a fresh one in its place. Calls take
 * the locks that they need and may sleep, unless noted.
 */
#ifndef DM_THRESHER_BYPASS_H
#define DM_THRESHER_BYPASS_H

#include "pool.h"

#define THR_TRAIL_LEAST_BITS 8192U

/* What was written without the pool. Its bits are changed atomically, without a lock. */
struct thr_trail {
	unsigned long *bits;
	unsigned long count;
	unsigned int shift;	/* a bit stands for 2^shift chunks */
	DECLARE_BITMAP(least, THR_TRAIL_LEAST_BITS);
};

/* A bit for each chunk, or coarser: it takes at most @bytes, and what memory is to be had. */
void thr_trail_init(struct thr_trail *trail, u64 chunks, size_t bytes);
void thr_trail_destroy(struct thr_trail *trail);
/* Does not sleep. */
void thr_trail_mark(struct thr_trail *trail, u64 first, u64 last);

/* Can the fast devices that are in use be read, into @block, and with @cold the others too? */
bool thr_devices_answer(struct thr_pool *pool, bool cold, void *block);
/* After a read has failed: so does a dispensable pool, if a fast device has gone. */
void thr_pool_probe(struct thr_pool *pool, void *block);

/* Is the master all that the volume needs? */
bool thr_bypass_is_possible(struct thr_pool *failed);
/* If so: from now on all writes go there, and are marked in @trail. */
void thr_bypass_begin(struct thr_pool *failed, struct thr_trail *trail);

/* @fresh has been examined. Gives -ESTALE unless its disks are as @failed left them. */
int thr_bypass_check(struct thr_pool *failed, struct thr_pool *fresh);
/* The same, and finishes the writes of @failed, so that @fresh can be opened. */
int thr_bypass_hand_over(struct thr_pool *failed, struct thr_pool *fresh);
/* Opens it then, beside writes that go to the master. */
int thr_bypass_open(struct thr_pool *failed, struct thr_pool *fresh);
/* Before a @fresh pool that did not get into place goes: it may have changed the disks. */
void thr_bypass_learn(struct thr_pool *failed, struct thr_pool *fresh);
/* Has the snapshots of an open pool lose most of @trail, while writes go on. */
int thr_bypass_catch_up(struct thr_pool *fresh, struct thr_trail *trail);
/* The rest of @trail, which may be NULL. No write to the volume may be in flight. */
int thr_bypass_end(struct thr_pool *fresh, struct thr_trail *trail, u64 outages);

#endif

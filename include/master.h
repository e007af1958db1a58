/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Is this the master that the pool left, and what if it is not? All calls may
 * sleep.
 */
#ifndef DM_THRESHER_MASTER_H
#define DM_THRESHER_MASTER_H

#include "pool.h"

enum thr_verdict {
	THR_VERDICT_SAME,
	THR_VERDICT_KEEP,	/* it has changed, and the snapshots lose what did */
	THR_VERDICT_DROP,	/* it has changed, and all that the pool holds goes */
	THR_VERDICT_FORGET,	/* so does it, since the pool was abandoned */
};

/* dm-thresher-master.c */

/*
 * Hashes samples of the master's first pool->sectors. Returns -ENODATA if some
 * cannot be read, and -EIO if most cannot.
 */
int thr_fingerprint(struct thr_pool *pool, u64 *fingerprint);
/* Tells an outage from a bad sector. It reads into @block, and needs no lock. */
bool thr_master_answers(struct thr_pool *pool, void *block);
/* Logs a failure, and needs no lock. */
int thr_master_flush(struct thr_pool *pool);

/* These two need commit_lock and lock, and log why they refuse. */

/* Once the superblock is loaded: returns a verdict, and writes nothing. */
int thr_master_judge(struct thr_pool *pool);
/* Once the journal is replayed: takes a last look, and begins to keep the master if need be. */
int thr_master_follow(struct thr_pool *pool, enum thr_verdict verdict);

/* dm-thresher-keep.c; these take the locks. */

/* For a pool that is being opened. If it fails, the next opening goes on with it. */
int thr_keep_finish(struct thr_pool *pool);
/* Keeps the complete master of an open pool. No write to the volume may be in flight. */
int thr_keep_master(struct thr_pool *pool);
/* The last step of both, which needs all three mutexes: chunks without a seal are lost. */
int thr_keep_seals(struct thr_pool *pool);

#endif

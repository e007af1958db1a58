/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Background work. It goes in short steps, which return 1 if they did
 * something and 0 if there was nothing to do. All may sleep.
 */
#ifndef DM_THRESHER_WORK_H
#define DM_THRESHER_WORK_H

#include "segment.h"
#include "view.h"

/* A walk over the segments that hold entries from @from to before @to. */
struct thr_sweep {
	u64 from, to;
	u64 keeper;		/* the snapshot that inherits them, or 0 */
	u64 first_segment;
	unsigned int region;
	u64 next;		/* segment; 0 at the start of a region */
};

/* Under pool->work_lock. */
struct thr_work {
	struct thr_sweep sweep;		/* @from is 0 if there is none */
	struct thr_changes changes;
	struct thr_batch batch;
	u64 repack_from[THR_SPARSE_NOT];	/* those before could not be moved */
	unsigned int broken;		/* the jobs that failed, until that is reported */
};

enum thr_job {
	THR_JOB_CLEAN	= 0x01,		/* redirects and restores */
	THR_JOB_RECLAIM	= 0x02,
	THR_JOB_INDEX	= 0x04,
	THR_JOB_REPACK	= 0x08,		/* where it pays well */
	THR_JOB_TIGHTEN	= 0x10,		/* repack all that is worth it, and checkpoint */
	THR_JOB_ALL	= 0x1f,
};

/*
 * Does a step of each of @jobs, and takes the locks for it. With nothing else
 * left to do, it returns the error of a job that is stuck.
 */
int thr_work_step(struct thr_pool *pool, unsigned int jobs);
/*
 * A step towards space for the write that lacked it, by eviction if nothing
 * else helps. After 1 the write should be tried again; after 0 it is hopeless.
 */
int thr_work_make_room(struct thr_pool *pool);
/* Makes all durable and gives freed space back, once the pool has gone idle. */
int thr_work_rest(struct thr_pool *pool);

/* These need all three of the pool's mutexes. */
int thr_reclaim_step(struct thr_pool *pool);
int thr_garbage_step(struct thr_pool *pool);
/* Drops all but pool->work_lock while it copies. */
int thr_repack_step(struct thr_pool *pool, enum thr_sparse sparse);

/* The sectors of data that deleting these together would free. Takes the locks. */
int thr_usage(struct thr_pool *pool, char *const *specs, unsigned int count, u64 *sectors);

#endif

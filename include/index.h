/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The index: from a chunk and a snapshot to an entry. Its layers are its own
 * business. Every call that takes a pool may sleep and needs pool->lock; those
 * that change the index need pool->commit_lock too.
 */
#ifndef DM_THRESHER_INDEX_H
#define DM_THRESHER_INDEX_H

#include "run.h"

/* When windows close. It affects speed only, and is not kept on disk. */
struct thr_window_policy {
	unsigned int min;	/* entries */
	unsigned int max;	/* entries, at the bottom level */
	unsigned int growth;	/* log2 of the factor on @max for each level */
	unsigned int ratio;	/* entries per 100 distinct chunks; 0 for fixed windows */
};

#define THR_BVSM_POLICY { .min = 8192, .max = 65536, .growth = 3, .ratio = 180 }

/* Since the pool was opened. */
struct thr_index_stats {
	u64 windows;		/* closed, on any level */
	u64 window_entries;	/* in those */
	u64 scans;
	u64 scan_runs;		/* consulted, with the bottom window */
	u64 scan_entries;	/* in those: what a scan without fences would read */
};

struct thr_index;

struct thr_index *thr_index_create(const struct thr_window_policy *policy);
void thr_index_destroy(struct thr_index *index);
size_t thr_index_memory(const struct thr_index *index);
const struct thr_index_stats *thr_index_stats(const struct thr_index *index);
int thr_index_load(struct thr_pool *pool);
int thr_index_save(struct thr_pool *pool);

/* Entries come in span order, and one to a chunk and span. */
int thr_index_add(struct thr_pool *pool, const struct thr_entry *entry);
/* The result is exact if scan->since is a live snapshot. */
int thr_index_scan(struct thr_pool *pool, struct thr_scan *scan);
/* The first entry for @chunk at or after @since, or -ENOENT. */
int thr_index_find(struct thr_pool *pool, u64 chunk, u64 since, struct thr_entry *entry);
/* Calls @visit for every entry, dead ones too, until it returns an error. */
int thr_index_walk(struct thr_pool *pool, int (*visit)(void *, const struct thr_entry *),
		   void *context);

u64 thr_index_entries(struct thr_pool *pool);
u64 thr_index_sectors(struct thr_pool *pool);

/* Does a little merging or purging. Returns 1, or 0 if there was none to do. */
int thr_index_step(struct thr_pool *pool);
/* Gives up the merge that is under way, which starts over later. */
void thr_index_cancel(struct thr_pool *pool);

/* Starts as all zeroes. */
struct thr_index_cursor {
	struct thr_key run, fence;
	u64 first, last;	/* after an error: the snapshots that may need the block */
};

/*
 * Visits the next of the index's own blocks, and writes it anew if it is @unfit.
 * Returns 1, or 0 at the end. It moves on after an error too.
 */
int thr_index_renew(struct thr_pool *pool, struct thr_index_cursor *cursor, thr_unfit_t unfit);
/* Is this run, though garbage on disk, still being written? */
bool thr_index_is_writing(struct thr_pool *pool, u64 run);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The CST: a cache of the index as snapshots see it. Calls need pool->lock.
 */
#ifndef DM_THRESHER_CST_H
#define DM_THRESHER_CST_H

#include "rows.h"

#define THR_CST_PAGE_SHIFT	7
#define THR_CST_PAGE_CHUNKS	128U
#define THR_CST_PAGES		2048
#define THR_CST_STAMPS		1024

/* Location 0 is the master. */
struct thr_source {
	u64 location;
	u64 csum;
};

#define THR_CST_PAGE_SIZE	(THR_CST_PAGE_CHUNKS * sizeof(struct thr_source))

struct thr_cst_page {
	u64 snapshot;			/* 0 if it holds nothing */
	u64 number;
	u64 stamp;
	struct thr_source *sources;
};

struct thr_cst {
	struct thr_cst_page pages[THR_CST_PAGES];
	unsigned long count;		/* of those with memory */
	unsigned int hand;
	u64 stamps[THR_CST_STAMPS];	/* captures, by hashed page number */
	u64 spans[THR_CST_PAGE_CHUNKS];	/* scratch */
};

/* May sleep. */
int thr_cst_lookup(struct thr_pool *pool, u64 snapshot, u64 chunk, struct thr_source *source);
void thr_cst_captured(struct thr_pool *pool, u64 chunk);
/* Returns how many pages it freed. */
unsigned long thr_cst_shrink(struct thr_pool *pool, unsigned long pages);

#endif

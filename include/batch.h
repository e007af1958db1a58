/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A batch: a sorted set of chunks with a private buffer for each. Reads,
 * writes and the cleaner all work in batches. Calls may sleep.
 */
#ifndef DM_THRESHER_BATCH_H
#define DM_THRESHER_BATCH_H

#include "cst.h"
#include "packed.h"

#define THR_BATCH_ITEMS		512U
#define THR_BATCH_SECTORS	4096U

/* A snapshot, or the volume, which is newer than all of them. */
#define THR_VOLUME U64_MAX

/* No view at all: each item's entry names its slot, which is read past all caches. */
#define THR_AS_LISTED 0

struct thr_view {
	u64 snapshot;
	u64 overlay;		/* or 0 */
};

enum thr_action {
	THR_PASS,		/* nothing to store */
	THR_CAPTURE,		/* store the master's content */
	THR_DIVERT,		/* store new content, as a redirect or in the overlay */
};

struct thr_item {
	struct thr_entry entry;
	enum thr_action action;
	unsigned int region;
	void *data;		/* the whole chunk's buffer */
	unsigned int from, to;	/* the sectors of it that are to be read */
	int error;
	bool lost;		/* it has no content, and must read as an error */

	/* For the functions below. */
	unsigned int state;	/* these two are thr_view_fetch()'s own */
	bool summed;
	struct thr_disk *disk;
	u64 sector;		/* where @data starts on @disk */
	unsigned int skip, sectors;	/* the part of it that is queued */
	struct thr_code code;	/* of a packed slot; @disk then has its base, or is NULL */
};

struct thr_batch {
	struct thr_view view;
	struct thr_item *items;		/* sorted by chunk */
	unsigned int count;
	unsigned int capacity;
	void *buffer;
	void *stage;			/* for packed slots on their way in */
	unsigned int stage_blocks;
	void *scratch;			/* one chunk */
	size_t memory;

	struct thr_item **queue;	/* the next transfer */
	unsigned int queued;
	struct thr_extent *extents;

	/* While it holds writes. */
	struct list_head list;		/* in pool->writers, under pool->map_lock */
	bool diverts;			/* some item is THR_DIVERT */
	unsigned int redirects;		/* that it was promised */
	u64 promised;			/* sectors */
};

/* With room for @sectors of chunks, but one at least and THR_BATCH_ITEMS at most. */
int thr_batch_init(struct thr_batch *batch, unsigned int chunk_shift, unsigned int sectors);
void thr_batch_destroy(struct thr_batch *batch);
void thr_batch_reset(struct thr_batch *batch, struct thr_view view);
/* The index of the first item at or after @chunk. Does not sleep. */
unsigned int thr_batch_search(const struct thr_batch *batch, u64 chunk);
struct thr_item *thr_batch_find(const struct thr_batch *batch, u64 chunk);
/* Adds a chunk that it does not have. This moves the later items. */
struct thr_item *thr_batch_insert(struct thr_batch *batch, u64 chunk);
/* Hands out the buffers, once all items are there. */
void thr_batch_assign(struct thr_pool *pool, struct thr_batch *batch);

/* These two make a batch in the order of its slots, for THR_AS_LISTED. */
struct thr_item *thr_batch_append(struct thr_pool *pool, struct thr_batch *batch,
				  const struct thr_entry *entry);
/* The kept slots of a segment fill half a batch of THR_BATCH_SECTORS. Needs pool->lock. */
int thr_batch_list(struct thr_pool *pool, struct thr_batch *batch,
		   const struct thr_segment *segment);

/* Queues an item's sectors from @from to @to for a transfer with the master. */
void thr_batch_queue_master(struct thr_pool *pool, struct thr_batch *batch, struct thr_item *item);
/* Reads all items whole from the master, and sets their checksums: THR_CSUM_LOST on an error. */
int thr_batch_sum_master(struct thr_pool *pool, struct thr_batch *batch);
/* Queues a whole item, whose disk and sector are set. */
void thr_batch_queue_slot(struct thr_pool *pool, struct thr_batch *batch, struct thr_item *item);
/* Empties the queue into as few of batch->extents as it can, and counts them. */
unsigned int thr_batch_extents(struct thr_batch *batch);
/* Transfers the queue, and sets the error of the items that fail. */
int thr_batch_transfer(struct thr_batch *batch, enum thr_direction direction);

#endif

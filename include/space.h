/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The pool's free space. Every call needs pool->lock, and those that return
 * an int may sleep.
 */
#ifndef DM_THRESHER_SPACE_H
#define DM_THRESHER_SPACE_H

#include "bitmap.h"

struct thr_pool;

/* Each use searches from a cursor of its own, so that like stays with like. */
enum thr_use {
	THR_USE_METADATA,
	THR_USE_APPEND,
	THR_USE_REPACK,
	THR_USE_PACKED,
	THR_USE_COLD,		/* these two are served by the cold tier, and only these */
	THR_USE_COLD_PACKED,
	THR_USES
};

/* A unit is an aligned run of blocks that fits one chunk. */
struct thr_device {
	struct thr_disk *disk;	/* NULL if it is unused, or cold and was out of reach */
	u64 serial;		/* 0 if the index is unused */
	unsigned int flags;
	s64 silent_at;		/* when it last failed to answer, or 0 */
	u64 first;		/* the first block after the fixed ones */
	u64 blocks;
	u64 used_blocks;
	u64 free_units;
	u64 ready_units;	/* free, and usable before the next checkpoint */
	u64 cursor[THR_USES];	/* zones */
	/* These two are under commit_lock. */
	bool has_dirty;		/* blocks that the cache may have yet to write */
	bool has_metadata;	/* for the next checkpoint to write */
};

struct thr_zone {
	struct rb_node node;
	struct list_head dirty;
	u64 number;		/* its address / THR_ZONE_BLOCKS */
	struct thr_mask used;
	struct thr_mask busy;	/* used now, or at some time since the checkpoint */
};

/* Enough for a batch in which each chunk takes space in one zone and frees it in two more. */
#define THR_SPARE_ZONES 2048

struct thr_space {
	struct thr_device devices[THR_MAX_DEVICES];
	unsigned int end;		/* no device from this index on is used */
	unsigned int unit;		/* in blocks */
	struct rb_root zones;		/* changed since the checkpoint */
	struct list_head dirty;		/* of those, the ones not in the tree yet */
	unsigned long nr_zones;
	unsigned long nr_dirty;
	u64 fresh_blocks;		/* metadata written since the checkpoint */
	u64 freed_blocks;		/* waiting for the next one */
	u64 promised;			/* sectors, to the batches in flight */
	u64 wanted;			/* sectors, by the last write that lacked them */
	unsigned int spares_taken;
	struct thr_zone spares[THR_SPARE_ZONES];	/* for when there is no memory */
};

/* Finds between @least and *@blocks contiguous blocks. For chunks, in whole units. */
int thr_space_alloc(struct thr_pool *pool, enum thr_use use, unsigned int least,
		    unsigned int *blocks, u64 *address);
/* Takes the blocks that the journal says were allocated. */
int thr_space_claim(struct thr_pool *pool, u64 address, unsigned int blocks);
/* The blocks can be allocated again after the next checkpoint. */
int thr_space_free(struct thr_pool *pool, u64 address, unsigned int blocks);
bool thr_space_contains(struct thr_pool *pool, u64 address, unsigned int blocks);
/* Is it on the fast tier? All metadata and all open segments are. */
bool thr_space_is_fast(struct thr_pool *pool, u64 address, unsigned int blocks);
bool thr_space_is_leaving(struct thr_pool *pool, u64 address);
/* The index of a disk, or THR_MAX_DEVICES. */
unsigned int thr_space_device(struct thr_pool *pool, const struct thr_disk *disk);

/* Leaves the next checkpoint only a few masks to save. */
int thr_space_save_ahead(struct thr_pool *pool);
/* Before a checkpoint's superblock is written, and once it is durable. */
int thr_space_save(struct thr_pool *pool);
void thr_space_committed(struct thr_pool *pool);
/* Forgets the tree, and with it all that was allocated. */
void thr_space_reset(struct thr_pool *pool);

/* Does a device take new extents of that tier just now? */
bool thr_device_takes(const struct thr_device *device, bool cold);

#endif

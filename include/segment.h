/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Segments: the table from a location to a place on a disk, and each
 * segment's list of its own entries. Every call may sleep and needs
 * pool->lock; those that change a segment need pool->commit_lock too.
 */
#ifndef DM_THRESHER_SEGMENT_H
#define DM_THRESHER_SEGMENT_H

#include "bitmap.h"
#include "rows.h"

struct thr_segment {
	u64 id;
	u64 start;
	unsigned int blocks;
	unsigned int slots;
	u64 first_span;
	u64 last_span;
	u64 last_keeper;
	struct thr_mask live;
	struct thr_mask stored;
};

struct thr_region {
	struct thr_segment open;	/* id 0 if there is none */
	struct thr_part part;		/* the last of the open segment's list */
	bool dirty;			/* the tree lags behind those two */
	u64 live;			/* slots */
	u64 stored;			/* live slots that take space */
};

static inline unsigned int thr_segment_region(u64 id)
{
	return id & (BIT(THR_REGION_BITS) - 1);
}

static inline u64 thr_location_segment(u64 location)
{
	return location >> THR_SLOT_BITS;
}

static inline unsigned int thr_location_slot(u64 location)
{
	return location & (THR_SLOTS - 1);
}

static inline unsigned int thr_segment_parts(const struct thr_segment *segment)
{
	return DIV_ROUND_UP(segment->slots, THR_PART_ROWS);
}

int thr_segment_get(struct thr_pool *pool, u64 id, struct thr_segment *segment);
/* The first of a region with an id of at least @id, or -ENOENT. */
int thr_segment_next(struct thr_pool *pool, unsigned int region, u64 id,
		     struct thr_segment *segment);
/* The entries of the live slots among the 32 of one part. */
int thr_segment_list(struct thr_pool *pool, const struct thr_segment *segment,
		     unsigned int index, struct thr_part *part);
/* Where a slot's data is, or would be appended. */
void thr_segment_place(struct thr_pool *pool, const struct thr_segment *segment,
		       unsigned int slot, struct thr_disk **disk, u64 *sector);
/* How much would repacking a closed segment gain? */
enum thr_sparse thr_segment_sparseness(struct thr_pool *pool, const struct thr_segment *segment);
/* The blocks that so many chunks take. */
unsigned int thr_chunks_to_blocks(struct thr_pool *pool, unsigned int chunks);

/* Has the open segment a slot left, and with @data the space for it too? */
bool thr_region_has_room(struct thr_pool *pool, unsigned int region, bool data);
/* The blocks that the open segment could leave to the next. */
unsigned int thr_region_unused(struct thr_pool *pool, unsigned int region);
/* Follows THR_OP_SEGMENT, whose extent is allocated already. */
int thr_region_open(struct thr_pool *pool, u64 id, u64 start, unsigned int blocks);
int thr_region_close(struct thr_pool *pool, unsigned int region);
/* Gives @entry the next slot, and sets its location. */
int thr_region_append(struct thr_pool *pool, unsigned int region, struct thr_entry *entry);

/* Marks slots dead. A closed segment goes with its last one. */
int thr_segment_kill(struct thr_pool *pool, u64 id, const struct thr_mask *slots);
int thr_slot_kill(struct thr_pool *pool, u64 location);
/* Stores a closed segment after its @stored and its extent have changed. */
int thr_segment_replace(struct thr_pool *pool, const struct thr_segment *old,
			const struct thr_segment *segment);

int thr_region_load(struct thr_pool *pool, unsigned int region, u64 open);
int thr_region_save(struct thr_pool *pool, unsigned int region);

#endif

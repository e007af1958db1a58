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
	u64 start;			/* the address of its extent */
	unsigned int blocks;
	unsigned int slots;		/* given out so far, dead ones too */
	bool packed;
	u64 base;			/* the snapshot that its diffs refer to, or 0 */
	u64 bytes;			/* of the live slots, if it is packed */
	u64 first_span;
	u64 last_span;
	u64 last_keeper;		/* the highest among its entries */
	struct thr_mask live;		/* the slots that are still needed */
	struct thr_mask stored;		/* those that take space in the extent */
};

struct thr_region {
	struct thr_segment open;	/* id 0 if there is none */
	struct thr_part part;		/* the last of the open segment's list */
	bool dirty;			/* the tree lags behind those two */
	u64 live;			/* slots */
	u64 stored;			/* live slots that take space */
	u64 aged, sifted;		/* the cold tier's cursors */
};

struct thr_packing;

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

/* The slots that are live and take space. */
static inline struct thr_mask thr_segment_kept(const struct thr_segment *segment)
{
	struct thr_mask kept;

	bitmap_and(kept.bits, segment->live.bits, segment->stored.bits, THR_SLOTS);
	return kept;
}

bool thr_segment_is_open(struct thr_pool *pool, u64 id);
bool thr_segment_is_cold(struct thr_pool *pool, const struct thr_segment *segment);
int thr_segment_decode(struct thr_pool *pool, u64 id, const struct thr_disk_segment *disk,
		       struct thr_segment *segment);
int thr_segment_get(struct thr_pool *pool, u64 id, struct thr_segment *segment);
/* The first of a region with an id of at least @id, or -ENOENT. */
int thr_segment_next(struct thr_pool *pool, unsigned int region, u64 id,
		     struct thr_segment *segment);
/* The next of any region from @key on, which starts as zeroes. It moves on after damage too. */
int thr_segment_tour(struct thr_pool *pool, struct thr_key *key, struct thr_segment *segment);
/* Lowers *@id to the first segment of a region that may hold entries since a snapshot. */
int thr_segment_since(struct thr_pool *pool, unsigned int region, u64 first_segment, u64 *id);
/* The entries of the live slots among the 32 of one part. */
int thr_segment_list(struct thr_pool *pool, const struct thr_segment *segment,
		     unsigned int index, struct thr_part *part);
/* Where a slot's data is, or would be appended, unless the segment is packed. */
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
/* Closes all open segments, or only those with nothing live. Returns how many. */
int thr_regions_close(struct thr_pool *pool, bool all);
/* Gives @entry the next slot, and sets its location. */
int thr_region_append(struct thr_pool *pool, unsigned int region, struct thr_entry *entry);

/* Marks slots dead. A closed segment goes with its last one. */
int thr_segment_kill(struct thr_pool *pool, u64 id, const struct thr_mask *slots);
int thr_slot_kill(struct thr_pool *pool, u64 location);
/* Stores a closed segment after its @stored, extent or encoding have changed. */
int thr_segment_replace(struct thr_pool *pool, const struct thr_segment *old,
			const struct thr_segment *segment, const struct thr_packing *packing);

int thr_region_load(struct thr_pool *pool, unsigned int region, u64 open);
int thr_region_save(struct thr_pool *pool, unsigned int region);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Bitmaps: masks of 256 bits for the slots of a segment or the blocks of a
 * zone, and sparse bitmaps over a whole volume. The caller does the locking;
 * nothing here sleeps or allocates.
 */
#ifndef DM_THRESHER_BITMAP_H
#define DM_THRESHER_BITMAP_H

#include "format.h"

#define THR_MASK_BITS 256U

static_assert(THR_SLOTS == THR_MASK_BITS);
static_assert(THR_ZONE_BLOCKS == THR_MASK_BITS);

struct thr_mask {
	DECLARE_BITMAP(bits, THR_MASK_BITS);
};

void thr_mask_load(struct thr_mask *mask, const struct thr_disk_mask *disk);
void thr_mask_store(const struct thr_mask *mask, struct thr_disk_mask *disk);

static inline unsigned int thr_mask_weight(const struct thr_mask *mask)
{
	return bitmap_weight(mask->bits, THR_MASK_BITS);
}

/* Chosen so that a piece takes 512 bytes. */
#define THR_PIECE_BITS 3840U

struct thr_piece {
	struct rb_node node;
	u64 first;		/* a multiple of THR_PIECE_BITS */
	DECLARE_BITMAP(bits, THR_PIECE_BITS);
};

/* Where a piece is missing, the bits are clear if @complete and else unknown. */
struct thr_bitmap {
	struct rb_root pieces;
	unsigned long count;
	u64 hand;		/* where thr_bitmap_take() goes on */
	bool complete;
};

void thr_bitmap_init(struct thr_bitmap *bitmap, bool complete);
u64 thr_piece_first(u64 bit);
struct thr_piece *thr_bitmap_piece(const struct thr_bitmap *bitmap, u64 bit);
void thr_bitmap_insert(struct thr_bitmap *bitmap, struct thr_piece *piece);
/* Removes some piece, whose bits become unknown. Returns NULL if none is left. */
struct thr_piece *thr_bitmap_take(struct thr_bitmap *bitmap);
/* Returns 1, 0, or -ENODATA for an unknown bit. */
int thr_bitmap_test(const struct thr_bitmap *bitmap, u64 bit);
/* Are the bits from @first to @last all known to be set? */
bool thr_bitmap_all_set(const struct thr_bitmap *bitmap, u64 first, u64 last);

#endif

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Masks and sparse bitmaps. A sparse bitmap is a cache: any piece can be taken
 * away, after which its bits are unknown rather than wrong.
 */

#include "bitmap.h"

void thr_mask_load(struct thr_mask *mask, const struct thr_disk_mask *disk)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(mask->bits); i++) {
		unsigned int bit = i * BITS_PER_LONG;

		mask->bits[i] = le64_to_cpu(disk->word[bit / 64]) >> (bit % 64);
	}
}

void thr_mask_store(const struct thr_mask *mask, struct thr_disk_mask *disk)
{
	unsigned int i;

	memset(disk, 0, sizeof(*disk));
	for (i = 0; i < ARRAY_SIZE(mask->bits); i++) {
		unsigned int bit = i * BITS_PER_LONG;

		disk->word[bit / 64] |= cpu_to_le64((u64)mask->bits[i] << (bit % 64));
	}
}

void thr_bitmap_init(struct thr_bitmap *bitmap, bool complete)
{
	*bitmap = (struct thr_bitmap){ .pieces = RB_ROOT, .complete = complete };
}

u64 thr_piece_first(u64 bit)
{
	return div_u64(bit, THR_PIECE_BITS) * THR_PIECE_BITS;
}

/* The first piece that ends after @bit. */
static struct thr_piece *piece_from(const struct thr_bitmap *bitmap, u64 bit)
{
	struct rb_node *node = bitmap->pieces.rb_node;
	struct thr_piece *after = NULL;

	while (node) {
		struct thr_piece *piece = rb_entry(node, struct thr_piece, node);

		if (bit < piece->first) {
			after = piece;
			node = node->rb_left;
		} else if (bit - piece->first >= THR_PIECE_BITS) {
			node = node->rb_right;
		} else {
			return piece;
		}
	}
	return after;
}

struct thr_piece *thr_bitmap_piece(const struct thr_bitmap *bitmap, u64 bit)
{
	struct thr_piece *piece = piece_from(bitmap, bit);

	return piece && piece->first <= bit ? piece : NULL;
}

static bool piece_less(struct rb_node *one, const struct rb_node *other)
{
	return rb_entry(one, struct thr_piece, node)->first <
	       rb_entry(other, struct thr_piece, node)->first;
}

void thr_bitmap_insert(struct thr_bitmap *bitmap, struct thr_piece *piece)
{
	rb_add(&piece->node, &bitmap->pieces, piece_less);
	bitmap->count++;
}

struct thr_piece *thr_bitmap_take(struct thr_bitmap *bitmap)
{
	struct thr_piece *piece = piece_from(bitmap, bitmap->hand);

	if (!piece)
		piece = piece_from(bitmap, 0);
	if (!piece)
		return NULL;

	rb_erase(&piece->node, &bitmap->pieces);
	bitmap->count--;
	bitmap->hand = piece->first + THR_PIECE_BITS;
	bitmap->complete = false;
	return piece;
}

int thr_bitmap_test(const struct thr_bitmap *bitmap, u64 bit)
{
	struct thr_piece *piece = thr_bitmap_piece(bitmap, bit);

	if (!piece)
		return bitmap->complete ? 0 : -ENODATA;
	return test_bit(bit - piece->first, piece->bits);
}

bool thr_bitmap_all_set(const struct thr_bitmap *bitmap, u64 first, u64 last)
{
	while (first <= last) {
		struct thr_piece *piece = thr_bitmap_piece(bitmap, first);
		unsigned long end;

		if (!piece)
			return false;
		end = min_t(u64, last - piece->first + 1, THR_PIECE_BITS);
		if (find_next_zero_bit(piece->bits, end, first - piece->first) < end)
			return false;
		first = piece->first + THR_PIECE_BITS;
	}
	return true;
}

// SPDX-License-Identifier: GPL-2.0-only
/* Arrays and sets of blocks, outside the shim's accounts of the core's memory. */

#include "sets.h"

static void *must_have(void *memory)
{
	if (memory)
		return memory;
	thr_log("thresher", "out of memory");
	exit(EXIT_FAILURE);
}

void *thr_zalloc(size_t size)
{
	return must_have(calloc(1, size ?: 1));
}

void *thr_grow(void *array, size_t count, size_t size)
{
	/* It doubles, so it can be full only when the count is a power of two. */
	if (!(count & (count - 1)))
		array = must_have(reallocarray(array, count ? 2 * count : 1, size));
	memset(array + count * size, 0, size);
	return array;
}

size_t thr_bisect(const void *array, size_t count, size_t size, const void *key,
		  int (*compare)(const void *key, const void *element))
{
	size_t before = 0;

	while (count) {
		size_t half = count / 2;

		if (compare(key, array + (before + half) * size) > 0) {
			before += half + 1;
			count -= half + 1;
		} else {
			count = half;
		}
	}
	return before;
}

int thr_by_number(const void *one, const void *other)
{
	return thr_order(*(const u64 *)one, *(const u64 *)other);
}

int thr_by_segment(const void *one, const void *other)
{
	u64 a = *(const u64 *)one, b = *(const u64 *)other;

	return thr_order(thr_segment_region(a), thr_segment_region(b)) ?: thr_order(a, b);
}

u64 thr_newest_of(const struct thr_snapshot *snapshots, size_t count, u64 span)
{
	u64 after = min(span, THR_MAX_ID) + 1;

	count = thr_bisect(snapshots, count, sizeof(*snapshots), &after, thr_by_number);
	return count ? snapshots[count - 1].id : 0;
}

static struct thr_blocks_zone *find_zone(const struct thr_blocks *set, u64 number)
{
	struct thr_blocks_zone *zone = thr_blocks_zone(set->zones.rb_node);

	while (zone && zone->number != number)
		zone = thr_blocks_zone(number < zone->number ? zone->node.rb_left :
							       zone->node.rb_right);
	return zone;
}

static bool zone_less(struct rb_node *one, const struct rb_node *other)
{
	return thr_blocks_zone(one)->number < thr_blocks_zone((struct rb_node *)other)->number;
}

struct thr_mask thr_blocks_get(const struct thr_blocks *set, u64 number)
{
	struct thr_blocks_zone *zone = find_zone(set, number);

	return zone ? zone->mask : (struct thr_mask){};
}

struct thr_mask *thr_blocks_edit(struct thr_blocks *set, u64 number)
{
	struct thr_blocks_zone *zone = find_zone(set, number);

	if (!zone) {
		zone = thr_zalloc(sizeof(*zone));
		zone->number = number;
		rb_add(&zone->node, &set->zones, zone_less);
	}
	return &zone->mask;
}

bool thr_blocks_any(const struct thr_blocks *set, u64 address, unsigned int blocks)
{
	struct thr_blocks_zone *zone = find_zone(set, address >> THR_ZONE_SHIFT);
	unsigned int first = address % THR_ZONE_BLOCKS;

	return zone && find_next_bit(zone->mask.bits, first + blocks, first) < first + blocks;
}

void thr_blocks_add(struct thr_blocks *set, u64 address, unsigned int blocks)
{
	if (blocks)
		bitmap_set(thr_blocks_edit(set, address >> THR_ZONE_SHIFT)->bits,
			   address % THR_ZONE_BLOCKS, blocks);
}

void thr_blocks_empty(struct thr_blocks *set)
{
	while (set->zones.rb_node) {
		struct thr_blocks_zone *zone = thr_blocks_zone(set->zones.rb_node);

		rb_erase(&zone->node, &set->zones);
		free(zone);
	}
}

void thr_blocks_merge(struct thr_blocks *set, const struct thr_blocks *more,
		      const struct thr_blocks *except)
{
	struct thr_blocks_zone *zone;

	blocks_for_each(zone, more) {
		struct thr_mask mask = {}, *into;
		unsigned int i;

		if (except)
			mask = thr_blocks_get(except, zone->number);
		if (!bitmap_andnot(mask.bits, zone->mask.bits, mask.bits, THR_MASK_BITS))
			continue;
		into = thr_blocks_edit(set, zone->number);
		for (i = 0; i < ARRAY_SIZE(mask.bits); i++)
			into->bits[i] |= mask.bits[i];
	}
}

bool thr_blocks_within(const struct thr_blocks *part, const struct thr_blocks *whole)
{
	struct thr_blocks_zone *zone;

	blocks_for_each(zone, part) {
		struct thr_mask mask = thr_blocks_get(whole, zone->number);

		if (!bitmap_subset(zone->mask.bits, mask.bits, THR_MASK_BITS))
			return false;
	}
	return true;
}

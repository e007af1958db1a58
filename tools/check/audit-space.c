// SPDX-License-Identifier: GPL-2.0-only
/*
 * Each block that the masks record as used must have exactly one owner, and the
 * devices' counters must follow from the masks.
 */

#include "audit.h"

void audit_mask(struct audit *audit, const struct thr_record *record)
{
	u64 number = record->key.major;
	struct thr_mask mask;

	thr_mask_load(&mask, record->value);
	if (thr_key_type(record->key) == THR_KEY_FULL)
		*thr_blocks_edit(&audit->full, number) = mask;
	else if (number >> (64 - THR_ZONE_SHIFT) ||
		 !thr_space_contains(audit->pool, number << THR_ZONE_SHIFT, THR_ZONE_BLOCKS))
		fault(audit, "zone %#llx has a mask, and is outside the pool", number);
	else
		*thr_blocks_edit(&audit->recorded, number) = mask;
}

void audit_own(struct audit *audit, u64 address, u64 blocks, const char *owner)
{
	if (!blocks)
		return;
	if (blocks > THR_ZONE_BLOCKS || !thr_space_contains(audit->pool, address, blocks)) {
		fault(audit, "%s is outside the pool, at %#llx", owner, address);
		return;
	}
	if (thr_blocks_any(&audit->owned, address, blocks))
		fault(audit,
		      "space is used twice: %s, at block %llu of device %u, overlaps another",
		      owner, thr_address_block(address), thr_address_device(address));
	thr_blocks_add(&audit->owned, address, blocks);
}

static void report_excess(struct audit *audit, struct thr_blocks *set, struct thr_blocks *cover,
			  const char *what)
{
	struct thr_blocks_zone *zone;

	blocks_for_each(zone, set) {
		struct thr_mask excess = thr_blocks_get(cover, zone->number);
		u64 address = zone->number << THR_ZONE_SHIFT;

		if (bitmap_andnot(excess.bits, zone->mask.bits, excess.bits, THR_MASK_BITS))
			fault(audit, "%s: %u blocks of device %u, the first being %llu", what,
			      thr_mask_weight(&excess), thr_address_device(address),
			      thr_address_block(address) +
			      find_first_bit(excess.bits, THR_MASK_BITS));
	}
}

static unsigned int units_touched(const struct thr_mask *mask, unsigned int unit)
{
	unsigned int count = 0, bit = 0;

	for (; (bit = find_next_bit(mask->bits, THR_MASK_BITS, bit)) < THR_MASK_BITS; count++)
		bit = round_down(bit, unit) + unit;
	return count;
}

void audit_space(struct audit *audit)
{
	u64 used[THR_MAX_DEVICES] = {}, touched[THR_MAX_DEVICES] = {}, full = 0, listed = 0;
	const struct thr_space *space = &audit->pool->space;
	struct thr_blocks_zone *group;
	struct thr_blocks_zone *zone;
	unsigned int i;

	report_excess(audit, &audit->recorded, &audit->owned, "space has leaked");
	report_excess(audit, &audit->owned, &audit->recorded, "space in use is recorded as free");

	blocks_for_each(zone, &audit->recorded) {
		i = thr_address_device(zone->number << THR_ZONE_SHIFT);
		used[i] += thr_mask_weight(&zone->mask);
		touched[i] += units_touched(&zone->mask, space->unit);
		if (!bitmap_full(zone->mask.bits, THR_MASK_BITS))
			continue;
		if (thr_blocks_any(&audit->full, zone->number, 1))
			full++;
		else
			fault(audit, "zone %#llx is full, and not recorded as such", zone->number);
	}
	blocks_for_each(group, &audit->full)
		listed += thr_mask_weight(&group->mask);
	audit_count(audit, "full zones", listed, full);

	for (i = 0; i < space->end; i++) {
		const struct thr_device *device = &space->devices[i];
		u64 units = (device->blocks - device->first) / space->unit - touched[i];

		if (device->used_blocks != used[i] || device->free_units != units)
			fault(audit,
			      "device %u counts %llu used blocks and %llu free units, and has %llu and %llu",
			      i, device->used_blocks, device->free_units, used[i], units);
	}
}

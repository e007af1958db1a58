// SPDX-License-Identifier: GPL-2.0-only
/*
 * Could an entry be lost without a trace? A snapshot that needs it would read a
 * later version of the chunk, or the master's, and no checksum would object. So
 * this has to prove that none is, or else say which snapshots must go.
 */

#include "salvage.h"

/* The segments that may have been between two whose records were read. */
struct gap {
	unsigned int region;
	u64 first, last;	/* ids */
	u64 last_span;
};

static bool index_is_whole(struct thr_salvage *salvage)
{
	return !salvage->repair->lost_runs &&
	       !remains_lack_type(&salvage->remains, THR_KEY_WINDOW) &&
	       !remains_lack_type(&salvage->remains, THR_KEY_FENCE);
}

static bool lacks_records(struct thr_salvage *salvage, const struct gap *gap)
{
	return gap->first <= gap->last &&
	       remains_lack(&salvage->remains, thr_key(THR_KEY_SEGMENT, gap->region, gap->first, 0),
			    thr_key(THR_KEY_SEGMENT, gap->region, gap->last, 0));
}

static bool lacks_lists(struct thr_salvage *salvage, const struct gap *gap)
{
	return remains_lack(&salvage->remains, thr_key(THR_KEY_SLOTS, 0, gap->first, 0),
			    thr_key(THR_KEY_SLOTS, 0, gap->last, U64_MAX));
}

static void lose(struct thr_salvage *salvage, unsigned int region, u64 id, u64 last_span)
{
	if (region == THR_REGION_REDIRECT)
		raise_to(&salvage->lost_redirects, id << THR_SLOT_BITS | (THR_SLOTS - 1));
	else if (region == THR_REGION_OVERLAY)
		salvage->lost_overlays |= remains_lack_type(&salvage->remains, THR_KEY_OVERLAY);
	else if (!index_is_whole(salvage))
		raise_to(&salvage->doomed_up_to, last_span);
}

struct listed_redirect {
	struct thr_entry entry;
	struct salvaged *own;
	bool superseded, doubtful;
};

static int by_chunk(const void *one, const void *other)
{
	const struct thr_entry *a = one, *b = other;

	return thr_order(a->chunk, b->chunk) ?: thr_order(a->location, b->location);
}

static int by_location_down(const void *one, const void *other)
{
	return thr_order(((const struct thr_entry *)other)->location,
			 ((const struct thr_entry *)one)->location);
}

/*
 * A list does not say which redirects are still live. But they are retired oldest
 * first, so they are the last @missing of those that no later one has superseded.
 */
static bool revive_redirects(struct thr_salvage *salvage, u64 missing)
{
	DECLARE_ARRAY(all, struct listed_redirect) = {};
	struct thr_entry entries[THR_SLOTS];
	struct listed_redirect *one;
	struct salvaged *own;
	unsigned int slot;
	size_t i;

	segments_for_each(own, salvage) {
		const struct thr_mask *slots = own->recorded ? &own->segment.live : &own->listed;

		if (thr_segment_region(own->segment.id) != THR_REGION_REDIRECT)
			continue;
		salvaged_list(own, entries);
		for_each_set_bit(slot, slots->bits, THR_SLOTS) {
			one = array_add(all);
			one->entry = entries[slot];
			one->own = own;
		}
	}

	array_sort(all, by_chunk);
	for (i = 0; i + 1 < all.count; i++) {
		const struct thr_entry *entry = &all.at[i].entry, *later = &all.at[i + 1].entry;

		if (entry->chunk != later->chunk)
			continue;
		all.at[i].superseded = entry->span == later->span;
		/* A snapshot that has gone since may have kept it. */
		all.at[i].doubtful = snapshots_newest(salvage, later->span) <= entry->span;
	}

	array_sort(all, by_location_down);
	array_for_each(one, all) {
		if (one->own->recorded || one->superseded)
			continue;
		if (!missing || one->doubtful)
			break;
		salvaged_add(one->own, &one->entry);
		missing--;
	}
	free(all.at);
	return !missing;
}

/* Returns whether a live slot had no entry. */
static bool drop_unlisted(struct thr_salvage *salvage, struct salvaged *own)
{
	struct thr_segment *segment = &own->segment;

	if (bitmap_subset(segment->live.bits, own->listed.bits, THR_SLOTS))
		return false;
	bitmap_and(segment->live.bits, segment->live.bits, own->listed.bits, THR_SLOTS);
	lose(salvage, thr_segment_region(segment->id), segment->id, segment->last_span);
	return true;
}

/* Returns the last id of a gap in which only the records are lost, or 0. */
static u64 assess_gap(struct thr_salvage *salvage, const struct gap *gap)
{
	if (!lacks_records(salvage, gap))
		return 0;
	if (gap->region != THR_REGION_OVERLAY && !lacks_lists(salvage, gap))
		return gap->last;
	lose(salvage, gap->region, gap->last, gap->last_span);
	return 0;
}

static void assess_region(struct thr_salvage *salvage, unsigned int region)
{
	const u64 step = BIT(THR_REGION_BITS), *counters = salvage->pool->counters;
	u64 found = 0, counted = salvage->pool->regions[region].live, listed_only = 0;
	struct gap gap = { region, step | region };
	bool unlisted = false;
	struct salvaged *own;

	segments_for_each(own, salvage) {
		if (thr_segment_region(own->segment.id) != region)
			continue;
		if (own->recorded)
			found += thr_mask_weight(&own->segment.live);
		else
			listed_only = own->segment.id;
		unlisted |= drop_unlisted(salvage, own);
	}
	if (found >= counted)
		return;

	segments_for_each(own, salvage) {
		if (thr_segment_region(own->segment.id) != region || !own->recorded ||
		    !own->segment.slots)
			continue;
		gap.last = own->segment.id - step;
		gap.last_span = own->segment.first_span;
		raise_to(&listed_only, assess_gap(salvage, &gap));
		gap.first = own->segment.id + step;
	}
	gap.last = counters[THR_LAST_SEGMENT] << THR_REGION_BITS | region;
	gap.last_span = counters[THR_LAST_SPAN];
	raise_to(&listed_only, assess_gap(salvage, &gap));

	if (region == THR_REGION_REDIRECT && listed_only &&
	    (unlisted || salvage->lost_redirects || !revive_redirects(salvage, counted - found)))
		lose(salvage, region, listed_only, 0);
}

void losses_assess(struct thr_salvage *salvage)
{
	unsigned int region;

	for (region = 0; region < THR_REGIONS; region++)
		assess_region(salvage, region);
}

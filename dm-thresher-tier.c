// SPDX-License-Identifier: GPL-2.0-only
/*
 * The cold tier. A closed segment moves there once a snapshot of cold_ranks
 * needs it, once all snapshots that do are older than cold_after, or, oldest
 * first, when the fast tier runs low. Only an evacuation brings it back.
 *
 * Cold devices hold nothing but such segments, so the pool outlasts them.
 */

#include "super.h"

#define STEP_SEGMENTS	16
/* Spilling starts this many percent above low_water, so that it is rarely reached. */
#define SPILL_MARGIN	5

bool thr_tier_exists(struct thr_pool *pool)
{
	return thr_space_totals(pool, THR_DEVICE_COLD | THR_DEVICE_LEAVING, THR_DEVICE_COLD).size;
}

unsigned int thr_tier_silent(struct thr_pool *pool)
{
	unsigned int i, count = 0;

	for (i = 0; i < pool->space.end; i++) {
		const struct thr_device *device = &pool->space.devices[i];

		count += device->flags & THR_DEVICE_COLD && (!device->disk || device->silent_at);
	}
	return count;
}

unsigned long thr_tier_probe(struct thr_pool *pool)
{
	unsigned long silent = 0;
	unsigned int i;

	for (i = 0; i < pool->space.end; i++) {
		struct thr_device *device = &pool->space.devices[i];

		if (!(device->flags & THR_DEVICE_COLD))
			continue;
		thr_pool_unlock_all(pool);
		__assign_bit(i, &silent, !thr_member_answers(pool, i, pool->work.batch.stage));
		thr_pool_lock_all(pool);
		device->silent_at = test_bit(i, &silent) ? ktime_get_real_seconds() : 0;
	}
	return silent;
}

void thr_tier_restart(struct thr_pool *pool)
{
	unsigned int i;

	for (i = 0; i <= THR_MAX_RANK; i++) {
		pool->regions[i].aged = 0;
		pool->regions[i].sifted = 0;
	}
}

int thr_tier_ranked(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	unsigned int i;
	int r = 0;

	if (!(pool->settings[THR_SET_COLD_RANKS] & BIT(snapshot->rank)))
		return 0;
	for (i = 0; !r && i <= THR_MAX_RANK; i++)
		r = thr_segment_since(pool, i, snapshot->first_segment, &pool->regions[i].sifted);
	return r;
}

/* The next closed segment from @cursor on, or -ENOENT. */
static int next_closed(struct thr_pool *pool, unsigned int region, u64 cursor,
		       struct thr_segment *segment)
{
	return thr_segment_next(pool, region, cursor, segment) ?:
	       thr_segment_is_open(pool, segment->id) ? -ENOENT : 0;
}

static bool is_movable(struct thr_pool *pool, const struct thr_segment *segment)
{
	return segment->blocks && !thr_segment_is_cold(pool, segment);
}

/* Moves a segment and @cursor past it. Returns 1, or 0 if that has to wait. */
static int cool(struct thr_pool *pool, const struct thr_segment *segment, u64 *cursor)
{
	u64 before = *cursor;
	int r = thr_repack_move(pool, segment, true);

	if (r == -ENOSPC || r == -EAGAIN)
		return 0;
	/* Unless a new rank has set it back meanwhile. */
	if (*cursor == before)
		*cursor = segment->id + 1;
	return r && r != -ENODATA ? r : 1;
}

/* If the newest snapshot of the ranks does not read an entry, no older one does. */
static int newest_chosen(struct thr_pool *pool, u64 span, u64 *newest)
{
	unsigned int rank;
	int r = 0;

	*newest = 0;
	for (rank = 0; !r && rank <= THR_MAX_RANK; rank++) {
		u64 id = 0;

		if (pool->settings[THR_SET_COLD_RANKS] & BIT(rank))
			r = thr_snapshot_newest_of_rank(pool, rank, span, &id);
		*newest = max(*newest, id);
	}
	return r;
}

static int is_chosen(struct thr_pool *pool, const struct thr_segment *segment)
{
	struct thr_part *part = &pool->part;
	u64 span = segment->last_span, newest;
	unsigned int index, i;
	int r = newest_chosen(pool, span, &newest);

	if (r || !newest)
		return r;
	for (index = 0; !r && index < thr_segment_parts(segment); index++) {
		r = thr_segment_list(pool, segment, index, part);
		for (i = 0; !r && i < part->count; i++) {
			if (part->entries[i].span != span) {
				span = part->entries[i].span;
				r = newest_chosen(pool, span, &newest);
			}
			r = r ?: thr_entry_serves(pool, &part->entries[i], newest);
		}
	}
	return r;
}

static int sift(struct thr_pool *pool, unsigned int region)
{
	u64 *cursor = &pool->regions[region].sifted;
	struct thr_segment segment;
	unsigned int i;

	for (i = 0; i < STEP_SEGMENTS; i++) {
		int r = next_closed(pool, region, *cursor, &segment);

		if (r)
			return r == -ENOENT ? 0 : r;
		r = is_movable(pool, &segment) ? is_chosen(pool, &segment) : 0;
		if (r > 0)
			return cool(pool, &segment, cursor);
		*cursor = segment.id + 1;
		if (r)
			return r;
	}
	return 1;
}

static int is_aged(struct thr_pool *pool, const struct thr_segment *segment)
{
	s64 limit = ktime_get_real_seconds() - (s64)pool->settings[THR_SET_COLD_AFTER];
	struct thr_snapshot newest;
	u64 id;
	int r;

	if (!pool->settings[THR_SET_COLD_AFTER])
		return 0;
	r = thr_snapshot_newest(pool, segment->last_span, &id) ?:
	    thr_snapshot_get(pool, id, &newest);
	if (r)
		return r == -ENOENT ? 0 : r;
	return newest.time <= limit;
}

static bool must_spill(struct thr_pool *pool)
{
	return max(pool->space.wanted, pool->room.asked) > thr_space_left(pool) ||
	       thr_space_is_below(pool, pool->settings[THR_SET_LOW_WATER] + SPILL_MARGIN);
}

static int age(struct thr_pool *pool)
{
	struct thr_segment oldest = {}, segment;
	bool spill = must_spill(pool);
	unsigned int region;
	int r;

	if (!spill && !pool->settings[THR_SET_COLD_AFTER])
		return 0;
	for (region = 0; region <= THR_MAX_RANK; region++) {
		r = next_closed(pool, region, pool->regions[region].aged, &segment);
		if (r == -ENOENT)
			continue;
		if (r)
			return r;
		if (!is_movable(pool, &segment)) {
			pool->regions[region].aged = segment.id + 1;
			return 1;
		}
		if (!oldest.id || segment.last_span < oldest.last_span)
			oldest = segment;
	}

	r = !oldest.id ? 0 : spill ? 1 : is_aged(pool, &oldest);
	if (r <= 0)
		return r;
	return cool(pool, &oldest, &pool->regions[thr_segment_region(oldest.id)].aged);
}

static bool tier_takes(struct thr_pool *pool)
{
	unsigned int i;

	for (i = 0; i < pool->space.end; i++)
		if (thr_device_takes(&pool->space.devices[i], true))
			return true;
	return false;
}

int thr_tier_step(struct thr_pool *pool)
{
	unsigned int region = pool->settings[THR_SET_COLD_RANKS] ? THR_MAX_RANK + 1 : 0;
	int r = 0;

	while (!r && region && tier_takes(pool))
		r = sift(pool, --region);
	return r ?: tier_takes(pool) ? age(pool) : 0;
}

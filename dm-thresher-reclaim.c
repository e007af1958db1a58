// SPDX-License-Identifier: GPL-2.0-only
/*
 * Finds what died with a snapshot, and frees garbage.
 *
 * Only the entries from a deleted snapshot up to the next live one can have
 * died. Each region holds them in consecutive segments, and their lists say
 * which, so no data is read and the index is rarely asked. A sweep can be
 * repeated, so it keeps no progress on disk.
 */

#include "overlay.h"
#include "pool.h"

#define STEP_SEGMENTS	8
#define STEP_RECORDS	32

/* Gives the segment to look at, or -ENOENT at the end. */
static int find_segment(struct thr_pool *pool, struct thr_sweep *sweep, struct thr_segment *segment)
{
	for (; sweep->region <= THR_MAX_RANK; sweep->region++, sweep->next = 0) {
		int r = 0;

		if (!sweep->next) {
			sweep->next = U64_MAX;
			r = thr_segment_since(pool, sweep->region, sweep->first_segment,
					      &sweep->next);
		}
		r = r ?: thr_segment_next(pool, sweep->region, sweep->next, segment);
		if (r && r != -ENOENT)
			sweep->error = r;
		if (r || segment->id != sweep->next)
			sweep->part = 0;
		if (!r && segment->first_span < sweep->to) {
			sweep->next = segment->id;
			return 0;
		}
		sweep->part = 0;
	}
	return -ENOENT;
}

static int serves(struct thr_pool *pool, struct thr_sweep *sweep, const struct thr_entry *entry,
		  u64 id)
{
	sweep->asked |= id > entry->floor && id < entry->keeper;
	return thr_entry_serves(pool, entry, id);
}

static int sweep_part(struct thr_pool *pool, struct thr_sweep *sweep,
		      const struct thr_segment *segment, u64 owner, struct thr_mask *dead)
{
	struct thr_part *part = &pool->part;
	int r = thr_segment_list(pool, segment, sweep->part, part);
	unsigned int i;

	for (i = 0; r >= 0 && i < part->count; i++) {
		const struct thr_entry *entry = &part->entries[i];

		if (entry->span < sweep->from || entry->span >= sweep->to)
			continue;
		r = serves(pool, sweep, entry, sweep->keeper);
		if (r)
			continue;
		r = owner ? serves(pool, sweep, entry, owner) : 1;
		__assign_bit(thr_location_slot(entry->location), dead->bits, r > 0);
	}
	return min(r, 0);
}

int thr_sweep_next(struct thr_pool *pool, struct thr_sweep *sweep, u64 owner,
		   struct thr_segment *segment, struct thr_mask *dead)
{
	int r = find_segment(pool, sweep, segment);

	*dead = (struct thr_mask){};
	sweep->asked = false;
	if (r)
		return r;
	if (segment->last_span < sweep->from || segment->last_keeper <= sweep->keeper) {
		sweep->part = UINT_MAX;
	} else if (!owner && !sweep->keeper && segment->first_span >= sweep->from &&
		   segment->last_span < sweep->to) {
		*dead = segment->live;
		sweep->part = UINT_MAX;
	}
	for (; sweep->part < thr_segment_parts(segment) && !sweep->asked; sweep->part++)
		sweep->error = sweep_part(pool, sweep, segment, owner, dead) ?: sweep->error;

	if (sweep->part >= thr_segment_parts(segment)) {
		sweep->next++;
		sweep->part = 0;
	}
	return 0;
}

static int sweep_deleted(struct thr_pool *pool, struct thr_sweep *sweep)
{
	struct thr_key key = thr_key(THR_KEY_DELETED, 0, pool->work.swept, 0);
	u64 newest, to;
	int r;

	r = thr_tree_next(pool, &key, NULL, 0) ?: thr_snapshot_newest(pool, key.major, &newest) ?:
	    thr_snapshot_span_end(pool, key.major, &to);
	if (r)
		return r;
	if (newest >= key.major || to <= key.major)
		return thr_damage(pool, "snapshot %llu cannot have been deleted", key.major);
	*sweep = (struct thr_sweep){ .from = key.major, .to = to, .first_segment = key.minor };
	return 0;
}

/* Hidden neighbours have inherited what the deleted snapshots shared with them. */
static int review_neighbours(struct thr_pool *pool, const struct thr_sweep *sweep)
{
	struct thr_snapshot next = { .id = sweep->from };
	int r = thr_review_request(pool, sweep->keeper);
	unsigned int i;

	for (i = 0; !r && i < STEP_RECORDS; i++) {
		r = thr_snapshot_next(pool, next.id + 1, &next);
		if (r || !(next.flags & THR_SNAPSHOT_HIDDEN))
			break;
		r = thr_review_request(pool, next.id);
	}
	return r == -ENOENT ? 0 : r;
}

/* The sweep has covered every deletion in its range. */
static int sweep_end(struct thr_pool *pool, struct thr_sweep *sweep)
{
	unsigned int i;

	/* Those stay for another try, but the later ones have theirs first. */
	if (sweep->error) {
		pool->work.swept = sweep->to;
		sweep->from = 0;
		return 0;
	}
	for (i = 0; i < STEP_RECORDS; i++) {
		struct thr_key key = thr_key(THR_KEY_DELETED, 0, sweep->from, 0);
		int r = thr_tree_next(pool, &key, NULL, 0);

		if (r == -ENOENT || (!r && key.major >= sweep->to)) {
			r = review_neighbours(pool, sweep);
			sweep->from = 0;
			return r;
		}
		r = r ?: thr_tree_delete(pool, key);
		if (r)
			return r;
	}
	return 0;
}

int thr_reclaim_step(struct thr_pool *pool)
{
	struct thr_sweep *sweep = &pool->work.sweep;
	struct thr_segment segment;
	struct thr_mask dead;
	unsigned int i;
	int r;

	r = sweep->from ? 0 : sweep_deleted(pool, sweep);
	if (r == -ENOENT)
		r = pool->work.swept ? -EIO : 0;
	if (!sweep->from) {
		pool->work.swept = 0;
		return r;
	}

	/* The keeper may have been deleted since the last step. */
	r = thr_snapshot_newest(pool, sweep->from, &sweep->keeper);
	for (i = 0; !r && i < STEP_SEGMENTS; i++) {
		if (thr_sweep_next(pool, sweep, 0, &segment, &dead))
			return sweep_end(pool, sweep) ?: 1;
		if (!bitmap_empty(dead.bits, THR_SLOTS))
			r = thr_segment_kill(pool, segment.id, &dead);
		if (sweep->asked)
			break;
	}
	if (r)
		sweep->from = 0;
	return r ?: 1;
}

/* Frees a piece of what a garbage record names. Returns -ENOENT once it is gone. */
static int shred(struct thr_pool *pool, struct thr_key key)
{
	if (thr_key_first(key) == THR_GARBAGE_RUN && key.major <= pool->counters[THR_LAST_RUN])
		return thr_run_shred(pool, key.major);
	if (thr_key_first(key) == THR_GARBAGE_OVERLAY &&
	    key.major <= pool->counters[THR_LAST_OVERLAY])
		return thr_overlay_shred(pool, key.major);
	if (thr_key_first(key) == THR_GARBAGE_SEALS && key.major <= pool->seals.table)
		return thr_seal_shred(pool, key.major);
	if (thr_key_first(key) == THR_GARBAGE_EXTENT && key.minor <= THR_ZONE_BLOCKS)
		return thr_space_free(pool, key.major, key.minor) ?: -ENOENT;
	return thr_damage(pool, "a record of garbage is malformed");
}

int thr_garbage_step(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_GARBAGE, 0, 0, 0);
	unsigned int i;
	int r;

	while (!(r = thr_tree_next_until(pool, &key, THR_KEY_GARBAGE, NULL, 0)) &&
	       thr_key_first(key) == THR_GARBAGE_RUN && thr_index_is_writing(pool, key.major))
		key.major++;
	if (r)
		return r == -ENOENT ? 0 : r;

	for (i = 0; !r && i < STEP_RECORDS; i++)
		r = shred(pool, key);
	if (r == -ENOENT)
		r = thr_tree_delete(pool, key);
	return r ?: 1;
}

int thr_sweep_begin(struct thr_pool *pool, struct thr_sweep *sweep,
		    const struct thr_snapshot *snapshot, u64 keeper)
{
	*sweep = (struct thr_sweep){
		.from = snapshot->id, .keeper = keeper, .first_segment = snapshot->first_segment,
	};
	return thr_snapshot_span_end(pool, snapshot->id, &sweep->to);
}

int thr_sweep_count(struct thr_pool *pool, struct thr_sweep *sweep, struct thr_tally *tally)
{
	struct thr_segment segment;
	struct thr_mask dead;

	if (thr_sweep_next(pool, sweep, sweep->from, &segment, &dead))
		return sweep->error;
	return sweep->error ?: thr_segment_tally(pool, &segment, &dead, tally) ?: 1;
}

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

/* Gives the next segment to look at, or -ENOENT at the end. */
static int sweep_next(struct thr_pool *pool, struct thr_sweep *sweep, struct thr_segment *segment)
{
	for (; sweep->region <= THR_MAX_RANK; sweep->region++, sweep->next = 0) {
		int r;

		if (!sweep->next) {
			sweep->next = U64_MAX;
			r = thr_segment_since(pool, sweep->region, sweep->first_segment,
					      &sweep->next);
			if (r)
				return r;
		}
		r = thr_segment_next(pool, sweep->region, sweep->next, segment);
		if (r && r != -ENOENT)
			return r;
		if (!r && segment->first_span < sweep->to) {
			sweep->next = segment->id + 1;
			return 0;
		}
	}
	return -ENOENT;
}

/*
 * The live slots in the sweep's range that its keeper does not need. If @owner
 * is set, only those that this snapshot does need.
 */
static int find_dead(struct thr_pool *pool, const struct thr_sweep *sweep,
		     const struct thr_segment *segment, u64 owner, struct thr_mask *dead)
{
	struct thr_part *part = &pool->part;
	unsigned int index, i;

	*dead = (struct thr_mask){};
	if (segment->last_span < sweep->from || segment->last_keeper <= sweep->keeper)
		return 0;
	if (!owner && !sweep->keeper && segment->first_span >= sweep->from &&
	    segment->last_span < sweep->to) {
		*dead = segment->live;
		return 0;
	}

	for (index = 0; index < thr_segment_parts(segment); index++) {
		int r = thr_segment_list(pool, segment, index, part);

		for (i = 0; r >= 0 && i < part->count; i++) {
			const struct thr_entry *entry = &part->entries[i];

			if (entry->span < sweep->from || entry->span >= sweep->to)
				continue;
			r = thr_entry_serves(pool, entry, sweep->keeper);
			if (r)
				continue;
			r = owner ? thr_entry_serves(pool, entry, owner) : 1;
			__assign_bit(thr_location_slot(entry->location), dead->bits, r > 0);
		}
		if (r < 0)
			return r;
	}
	return 0;
}

static int sweep_deleted(struct thr_pool *pool, struct thr_sweep *sweep)
{
	struct thr_key key = thr_key(THR_KEY_DELETED, 0, 0, 0);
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
	if (r)
		return r == -ENOENT ? 0 : r;

	/* The keeper may have been deleted since the last step. */
	r = thr_snapshot_newest(pool, sweep->from, &sweep->keeper);
	for (i = 0; !r && i < STEP_SEGMENTS; i++) {
		r = sweep_next(pool, sweep, &segment);
		if (r == -ENOENT)
			return sweep_end(pool, sweep) ?: 1;
		r = r ?: find_dead(pool, sweep, &segment, 0, &dead);
		if (!r && !bitmap_empty(dead.bits, THR_SLOTS))
			r = thr_segment_kill(pool, segment.id, &dead);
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
	int r = sweep_next(pool, sweep, &segment);

	if (r)
		return r == -ENOENT ? 0 : r;
	return find_dead(pool, sweep, &segment, sweep->from, &dead) ?:
	       thr_segment_tally(pool, &segment, &dead, tally) ?: 1;
}

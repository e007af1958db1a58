// SPDX-License-Identifier: GPL-2.0-only
/*
 * What becomes of lazy snapshots' data. Once a segment of region 0 is older
 * than diff_window, it is packed against the checkpoint before it. A checkpoint
 * that is deleted stays, hidden, while it saves its dependents more than it
 * takes; each deletion around it leads to a review of that.
 */

#include "pool.h"

/* How many snapshots to look back for a base, or for a visible neighbour. */
#define LOOK_BACK	16
#define STEP_SEGMENTS	8

/* The newest snapshot up to @span that captured outside region 0 from its start, or 0. */
static int newest_base(struct thr_pool *pool, u64 span, u64 *base)
{
	unsigned int tries, rank;

	for (tries = 0; tries < LOOK_BACK; tries++) {
		struct thr_snapshot snapshot;
		int r = 0;

		*base = 0;
		for (rank = 1; !r && rank <= THR_MAX_RANK; rank++) {
			u64 id;

			r = thr_snapshot_newest_of_rank(pool, rank, span, &id);
			*base = max(*base, id);
		}
		if (r || !*base)
			return r;
		r = thr_snapshot_get(pool, *base, &snapshot);
		if (r || !(snapshot.flags & THR_SNAPSHOT_LAZY))
			return r;
		span = *base - 1;
	}
	*base = 0;
	return 0;
}

/* A base from before the segment's first entry has a version of all its chunks. */
static int code_segment(struct thr_pool *pool, const struct thr_segment *segment, u64 newest)
{
	u64 base;
	int r = newest_base(pool, min(segment->first_span, newest), &base);

	if (!r && !base)
		r = newest_base(pool, min(segment->last_span, newest), &base);
	r = r ?: thr_repack_code(pool, segment, base);
	pool->work.packing_stalled = r == -ENOSPC || r == -EAGAIN;
	return r;
}

/* Finds the oldest of the lazy snapshots that stay whole. */
static int find_horizon(struct thr_pool *pool)
{
	u64 left = pool->settings[THR_SET_DIFF_WINDOW], id = THR_MAX_ID + 1;

	if (left > pool->counters[THR_SNAPSHOTS])
		id = 0;
	while (left && id) {
		int r = thr_snapshot_newest_of_rank(pool, 0, id - 1, &id) ?:
			thr_snapshot_is_visible(pool, id);

		if (r < 0)
			return r;
		left -= r;
		cond_resched();
	}
	pool->work.horizon = max(id, 1ULL);
	return 0;
}

int thr_pack_step(struct thr_pool *pool)
{
	struct thr_segment segment;
	int r;

	if (pool->work.packing_stalled)
		return 0;
	r = thr_segment_next(pool, 0, pool->counters[THR_PACK_CURSOR], &segment);
	if (r || thr_segment_is_open(pool, segment.id))
		return r == -ENOENT ? 0 : r;
	r = pool->work.horizon ? 0 : find_horizon(pool);
	if (r || segment.last_span >= pool->work.horizon)
		return r;

	r = segment.packed ? 0 : code_segment(pool, &segment, U64_MAX);
	if (pool->work.packing_stalled)
		return 0;
	/* Also after damage, which must not hold up all that follows. */
	pool->counters[THR_PACK_CURSOR] = segment.id + 1;
	pool->dirty = true;
	return r && r != -ENODATA ? r : 1;
}

static struct thr_key review_key(u64 id)
{
	return thr_key(THR_KEY_REVIEW, 0, id, 0);
}

int thr_review_request(struct thr_pool *pool, u64 id)
{
	struct thr_snapshot snapshot;
	int r = thr_snapshot_get(pool, id, &snapshot);

	if (r || !(snapshot.flags & THR_SNAPSHOT_HIDDEN))
		return r == -ENOENT ? 0 : r;
	if (pool->work.review.id == id && pool->work.review.stage != THR_REVIEW_REBASE)
		pool->work.review.id = 0;
	return thr_tree_put(pool, review_key(id), NULL, 0);
}

/* Hidden neighbours would otherwise each be kept for the data that they share. */
static int visible_before(struct thr_pool *pool, u64 id, u64 *keeper)
{
	unsigned int tries = LOOK_BACK;
	int r;

	*keeper = id;
	do {
		r = thr_snapshot_newest(pool, *keeper - 1, keeper) ?:
		    thr_snapshot_is_visible(pool, *keeper);
	} while (!r && *keeper && --tries);
	return min(r, 0);
}

/* This and the stages below return 1 to go on, and 0 to end the review. */
static int review_begin(struct thr_pool *pool, struct thr_review *review, u64 id)
{
	struct thr_snapshot snapshot;
	u64 keeper;
	int r = thr_snapshot_get(pool, id, &snapshot);

	if (r || !(snapshot.flags & THR_SNAPSHOT_HIDDEN) || thr_restore_needs(pool, id))
		return r == -ENOENT ? 0 : r;
	*review = (struct thr_review){ .id = id };
	return visible_before(pool, id, &keeper) ?:
	       thr_sweep_begin(pool, &review->sweep, &snapshot, keeper) ?: 1;
}

static int next_dependent(struct thr_pool *pool, struct thr_review *review,
			  struct thr_segment *segment)
{
	int r = thr_dependent_next(pool, review->id, &review->next);

	if (r)
		return r;
	r = thr_segment_get(pool, review->next, segment);
	if (r == -ENOENT || (!r && segment->base != review->id))
		return thr_damage(pool, "segment %#llx is wrongly listed as a dependent",
				  review->next);
	review->next++;
	return r;
}

static int add_cost(struct thr_pool *pool, struct thr_review *review)
{
	struct thr_segment segment;
	struct thr_tally tally = {};
	struct thr_mask kept;
	int r = next_dependent(pool, review, &segment);

	if (r == -ENOENT) {
		review->stage = THR_REVIEW_GAIN;
		review->next = 0;
		return 1;
	}
	r = r ?: thr_segment_tally(pool, &segment, &segment.live, &tally);
	if (r)
		return r;

	/* A segment that would no longer save a block is stored whole. */
	kept = thr_segment_kept(&segment);
	if (DIV_ROUND_UP_ULL(tally.bytes + tally.saved, THR_BLOCK_SIZE) >=
	    thr_chunks_to_blocks(pool, thr_mask_weight(&kept)))
		tally.saved = thr_mask_weight(&kept) * thr_chunk_size(pool) - tally.bytes;
	review->dependents.saved += tally.saved;
	return 1;
}

static int add_gain(struct thr_pool *pool, struct thr_review *review)
{
	if (review->own.bytes <= review->dependents.saved)
		return thr_sweep_count(pool, &review->sweep, &review->own);
	review->stage = THR_REVIEW_REBASE;
	return 1;
}

static int rebase(struct thr_pool *pool, struct thr_review *review)
{
	struct thr_segment segment;
	int r = next_dependent(pool, review, &segment);

	if (r)
		return r == -ENOENT ? 0 : r;
	r = code_segment(pool, &segment, review->id - 1);
	if (pool->work.packing_stalled)
		review->id = 0;
	return r && !thr_repack_declined(r) ? r : 1;
}

int thr_review_step(struct thr_pool *pool)
{
	struct thr_review *review = &pool->work.review;
	struct thr_key key = review_key(review->id);
	unsigned int i;
	int r = 1;

	if (pool->work.packing_stalled)
		return 0;
	if (!review->id) {
		r = thr_tree_next(pool, &key, NULL, 0);
		if (r)
			return r == -ENOENT ? 0 : r;
		r = review_begin(pool, review, key.major);
	}

	for (i = 0; r > 0 && i < STEP_SEGMENTS && review->stage != THR_REVIEW_REBASE; i++)
		r = review->stage == THR_REVIEW_COST ? add_cost(pool, review) :
						       add_gain(pool, review);
	if (r > 0 && !i)
		r = rebase(pool, review);
	if (r > 0)
		return 1;

	/* After damage too: the next deletion will ask again. */
	review->id = 0;
	return thr_tree_delete(pool, key) ?: r ?: 1;
}

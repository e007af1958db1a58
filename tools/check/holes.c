// SPDX-License-Identifier: GPL-2.0-only
/*
 * Carries the holes into the new tree. Each is recorded only once, and without its
 * record the master's stale content passes for good. Nothing says when a hole was
 * made, so if one may be missing, every snapshot may read it and must go.
 */

#include "salvage.h"

bool holes_is_record(struct thr_salvage *salvage, const struct thr_record *record)
{
	return !thr_key_first(record->key) && !record->key.minor &&
	       record->key.major < thr_volume_chunks(salvage->pool);
}

/* Where @key lies among the holes' keys, as a chunk. */
static u64 chunk_at(struct thr_pool *pool, struct thr_key key)
{
	u64 head = thr_key(THR_KEY_HOLE, 0, 0, 0).head, chunks = thr_volume_chunks(pool);

	if (key.head != head)
		return key.head < head ? 0 : chunks;
	return key.major < chunks ? key.major + !!key.minor : chunks;
}

static void bound_lost(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	const struct thr_range *range;
	u64 first = U64_MAX, end = 0;

	array_for_each(range, salvage->remains.lost) {
		u64 low = chunk_at(pool, range->low), high = chunk_at(pool, range->high);

		if (low < high) {
			first = min(first, low);
			raise_to(&end, high);
		}
	}
	salvage->repair->holes_first = end ? first : 0;
	salvage->repair->holes_end = end ?: thr_volume_chunks(pool);
}

int holes_write(struct thr_salvage *salvage, u64 counted)
{
	struct thr_pool *pool = salvage->pool;
	const struct thr_record *record;
	int r = 0;

	records_for_each(record, &salvage->remains, THR_KEY_HOLE)
		if (!r && holes_is_record(salvage, record))
			r = thr_hole_set(pool, record->key.major, true);
	salvage->repair->lost_holes = counted - min(counted, pool->counters[THR_HOLES]);
	bound_lost(salvage);
	return r;
}

/* The journal has only real changes, so it may close a hole whose record is lost. */
void holes_foresee(struct thr_salvage *salvage, const struct thr_disk_op *op)
{
	struct thr_repair *repair = salvage->repair;

	if (repair->lost_holes && !repair->journal_gaps && !thr_op_arg(op, 1) &&
	    !thr_is_hole(salvage->pool, thr_op_arg(op, 0)))
		repair->lost_holes--;
}

void holes_settle(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;

	if (pool->counters[THR_HOLES])
		pool->features |= BIT(THR_FEATURE_LOSSES);
	if (salvage->repair->lost_holes || salvage->repair->holes_may_be_lost)
		raise_to(&salvage->tainted_up_to, pool->counters[THR_LAST_SNAPSHOT]);
}

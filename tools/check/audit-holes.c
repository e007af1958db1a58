// SPDX-License-Identifier: GPL-2.0-only
/*
 * The holes, against their counter and the filter in memory. One is no fault of
 * the metadata, but a bad chunk for as long as somebody reads it.
 */

#include "audit.h"

static bool meets_hole(struct audit *audit, u64 id, u64 chunk)
{
	struct thr_source source;
	int r = thr_view_resolve(audit->pool, (struct thr_view){ id }, chunk, &source);

	return !audit_failed(audit, r) && !source.location && source.csum == THR_CSUM_LOST;
}

/* A redirect or a restore may hide it from all. */
static bool has_reader(struct audit *audit, u64 chunk)
{
	const struct thr_snapshot *snapshot;

	if (meets_hole(audit, THR_VOLUME, chunk))
		return true;
	array_for_each(snapshot, audit->snapshots)
		if (!(snapshot->flags & THR_SNAPSHOT_HIDDEN) &&
		    thr_chunks_to_sectors(audit->pool, chunk) < snapshot->sectors &&
		    meets_hole(audit, snapshot->id, chunk))
			return true;
	return false;
}

void audit_holes(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	const u64 *chunk;

	audit_count(audit, "holes", pool->counters[THR_HOLES], audit->holes.count);
	if (audit->holes.count && !(pool->features & BIT(THR_FEATURE_LOSSES)))
		fault(audit, "the pool has holes, and lacks their feature bit");

	array_for_each(chunk, audit->holes) {
		struct thr_entry entry = { .chunk = *chunk, .csum = THR_CSUM_LOST };

		if (!thr_holes_near(pool, *chunk, *chunk)) {
			fault(audit, "a read would overlook the hole at chunk %llu", *chunk);
		} else if (has_reader(audit, *chunk)) {
			thr_log(pool->config.name, "chunk %llu never reached the master", *chunk);
			audit_bad_chunk(audit, &entry);
		}
	}
}

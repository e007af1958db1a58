// SPDX-License-Identifier: GPL-2.0-only
/* From bad chunks to snapshots, in the way of a scrub. */

#include "victims.h"

static void note_bad(struct thr_check *check, const struct thr_entry *entry)
{
	struct thr_victims *victims = container_of(check, struct thr_victims, check);

	*array_add(victims->entries) = *entry;
}

static bool is_torn(struct thr_offline *offline, const struct thr_entry *entry)
{
	return entry->location &&
	       thr_segment_region(thr_location_segment(entry->location)) <= THR_MAX_RANK &&
	       entry->span == offline->pool->counters[THR_LAST_SPAN] &&
	       array_find(offline->torn, &entry->chunk, thr_by_number);
}

static int mark_readers(struct thr_pool *pool, const struct thr_entry *entry)
{
	struct thr_batch *batch = &pool->work.batch;

	if (entry->location)
		return thr_mark_readers(pool, entry);
	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	thr_batch_insert(batch, entry->chunk)->lost = true;
	return thr_mark_broken(pool, 1, THR_MAX_ID, batch);
}

static int mark(struct thr_pool *pool, struct thr_victims *victims)
{
	u64 serial = ++pool->counters[THR_SCRUB_BEGUN];
	struct thr_snapshot snapshot = {};
	const struct thr_entry *entry;
	struct thr_source source;
	int r = 0;

	pool->counters[THR_SCRUB_ENDED]++;
	array_for_each(entry, victims->entries) {
		r = mark_readers(pool, entry) ?:
		    thr_view_resolve(pool, (struct thr_view){ THR_VOLUME }, entry->chunk, &source);
		if (r)
			return r;
		if (source.location == entry->location)
			*array_add(victims->chunks) = entry->chunk;
	}

	while (!(r = thr_snapshot_next(pool, snapshot.id + 1, &snapshot)))
		if (snapshot.damaged_in == serial && !(snapshot.flags & THR_SNAPSHOT_HIDDEN))
			*array_add(victims->snapshots) = snapshot.id;
	return r == -ENOENT ? 0 : r;
}

/* Returns how many are left. */
static size_t sort_out(u64 *numbers, size_t count)
{
	size_t kept = 0, i;

	sort(numbers, count, sizeof(*numbers), thr_by_number, NULL);
	for (i = 0; i < count; i++)
		if (!kept || numbers[i] != numbers[kept - 1])
			numbers[kept++] = numbers[i];
	return kept;
}

int thr_victims_find(struct thr_offline *offline, struct thr_victims *victims)
{
	struct thr_check *check = &victims->check;
	struct thr_pool *pool = offline->pool;
	const struct thr_entry *entry;
	int r;

	check->bad_chunk = note_bad;
	r = thr_check(pool, check);
	if (r && r != -EILSEQ)
		return r;

	array_sort(offline->torn, thr_by_number);
	check->bad_chunks = 0;
	array_for_each(entry, victims->entries)
		if (!is_torn(offline, entry))
			victims->entries.at[check->bad_chunks++] = *entry;
	victims->torn = victims->entries.count - check->bad_chunks;
	victims->entries.count = check->bad_chunks;
	if (check->faults)
		return r;

	thr_pool_lock_all(pool);
	r = check->bad_chunks ? mark(pool, victims) : 0;
	if (!r && check->thorough)
		r = thr_victims_of_seals(pool, victims);
	thr_pool_unlock_all(pool);
	victims->snapshots.count = sort_out(victims->snapshots.at, victims->snapshots.count);
	victims->chunks.count = sort_out(victims->chunks.at, victims->chunks.count);
	return r ?: thr_victims_lost(victims) ? -EILSEQ : 0;
}

void thr_victims_free(struct thr_victims *victims)
{
	free(victims->entries.at);
	free(victims->snapshots.at);
	free(victims->chunks.at);
}

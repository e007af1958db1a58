// SPDX-License-Identifier: GPL-2.0-only
/*
 * The index: its runs must be sorted, fenced and where a lookup goes, and each
 * entry that a snapshot reads must have its slot.
 */

#include "audit.h"

struct audited_run {
	struct thr_key key;
	struct thr_run run;
	u64 entries;
	struct thr_entry last;
};

static void audit_indexed(struct audit *audit, const struct thr_entry *entry)
{
	u64 reader;

	if (thr_segment_region(thr_location_segment(entry->location)) > THR_MAX_RANK ||
	    entry->chunk >= thr_volume_chunks(audit->pool) ||
	    entry->span > audit->pool->counters[THR_LAST_SPAN]) {
		fault(audit, "the index has an impossible entry for chunk %llu", entry->chunk);
		return;
	}
	reader = audit_reference(audit, entry) ? 0 : audit_reader(audit, entry);
	if (reader)
		fault(audit, "chunk %llu of snapshot %llu has lost its slot", entry->chunk, reader);
}

/* Only snapshots from inside its window look into a closed run. */
static bool is_hidden_from_reader(struct audit *audit, const struct audited_run *run,
				  const struct thr_entry *entry)
{
	size_t i = array_bisect(audit->snapshots, &entry->keeper, thr_by_number);

	return thr_key_type(run->key) == THR_KEY_CLOSED && i < audit->snapshots.count &&
	       audit->snapshots.at[i].id <= run->run.first_span;
}

static void audit_row(struct audit *audit, struct audited_run *run, const struct thr_entry *entry)
{
	if (run->entries++ && (thr_order(entry->chunk, run->last.chunk) ?:
			       thr_order(entry->span, run->last.span)) <= 0)
		fault(audit, "run %llu is out of order at chunk %llu", run->run.id, entry->chunk);
	else if (entry->span < run->run.first_span || entry->span > run->run.last_span ||
		 is_hidden_from_reader(audit, run, entry))
		fault(audit, "chunk %llu of span %llu does not belong in run %llu", entry->chunk,
		      entry->span, run->run.id);
	run->last = *entry;
	audit_indexed(audit, entry);
}

static void audit_block(struct audit *audit, struct audited_run *run, struct thr_key fence,
			struct thr_pointer pointer)
{
	union thr_any_block block = {};
	const struct thr_disk_rows *rows = thr_run_rows(&block);
	const char *why = thr_walk_read(&audit->walk, pointer, THR_KIND_RUN, &block);
	struct thr_entry entry = {};
	unsigned int i;

	if (why) {
		fault(audit, "the index's block %llu of device %u is damaged: %s",
		      thr_address_block(pointer.address), thr_address_device(pointer.address), why);
		return;
	}
	for (i = 0; i < le16_to_cpu(rows->count); i++) {
		thr_rows_get(rows, i, THR_COLUMNS, &entry);
		audit_row(audit, run, &entry);
	}
	if (entry.chunk != fence.major || entry.span != fence.minor)
		fault(audit, "a block of run %llu does not match its fence", run->run.id);
}

/* Moves @key just past itself. Returns false if that leaves its head. */
static bool step_past(struct thr_key *key)
{
	return ++key->minor || ++key->major;
}

static void audit_run(struct audit *audit, struct audited_run *run)
{
	struct thr_key fence = thr_key(THR_KEY_FENCE, run->run.id, 0, 0);
	struct thr_disk_pointer pointer;

	*array_add(audit->runs) = run->run.id;
	if (thr_key_type(run->key) == THR_KEY_OPEN)
		audit_expect(audit, thr_key(THR_KEY_SKETCH, run->run.id, 0, 0));
	while (!thr_tree_next(audit->pool, &fence, &pointer, sizeof(pointer))) {
		audit_block(audit, run, fence, thr_pointer_load(&pointer));
		if (!step_past(&fence))
			break;
	}
	if (run->entries != run->run.entries)
		fault(audit, "run %llu should have %llu entries, and has %llu", run->run.id,
		      run->run.entries, run->entries);
}

/* Returns how many entries they claim. */
static u64 audit_runs(struct audit *audit, enum thr_key_type type)
{
	struct audited_run run = { thr_key(type, 0, 0, 0) }, before = {};
	u64 entries = 0, left;

	for (left = audit->records[type]; left; left--, before = run, run.key.major++) {
		bool filed;

		if (audit_failed(audit, thr_run_next(audit->pool, &run.key, true, &run.run)))
			break;
		if (type == THR_KEY_CLOSED)
			filed = run.key.major == run.run.last_span;
		else
			filed = thr_key_first(run.key) &&
				run.key.major <= audit->pool->counters[THR_LAST_RUN];
		if (!filed ||
		    (run.key.head == before.key.head && run.run.first_span < before.run.last_span))
			fault(audit, "run %llu is out of place on its level", run.run.id);
		run.entries = 0;
		audit_run(audit, &run);
		entries += run.run.entries;
	}
	return entries;
}

static void audit_fences(struct audit *audit)
{
	struct thr_key fence = thr_key(THR_KEY_FENCE, 0, 0, 0);
	struct thr_disk_pointer pointer;
	size_t i;

	array_sort(audit->runs, thr_by_number);
	for (i = 1; i < audit->runs.count; i++)
		if (audit->runs.at[i] == audit->runs.at[i - 1])
			fault(audit, "run %llu is recorded twice", audit->runs.at[i]);

	for (i = 0; i < audit->records[THR_KEY_FENCE]; i++) {
		u64 run;

		if (audit_failed(audit, thr_tree_next_until(audit->pool, &fence, THR_KEY_FENCE,
							    &pointer, sizeof(pointer))))
			return;
		run = thr_key_first(fence);
		if (!array_find(audit->runs, &run, thr_by_number))
			fault(audit, "a block of run %llu has leaked", run);
		audit_own(audit, le64_to_cpu(pointer.address), 1, "a block of the index");
		fence.head += !step_past(&fence);
	}
}

static void audit_window(struct audit *audit)
{
	struct thr_pool *pool = audit->pool;
	u64 *parts = &audit->expected[THR_KEY_WINDOW], entries = 0;
	struct thr_part part;
	unsigned int i;

	do {
		if (audit_failed(audit, thr_part_read(pool, thr_key(THR_KEY_WINDOW, 0, *parts, 0),
						      &part)))
			return;
		for (i = 0; i < part.count; i++)
			audit_indexed(audit, &part.entries[i]);
		entries += part.count;
		*parts += !!part.count;
	} while (part.count == THR_PART_ROWS);
	audit_count(audit, "entries in the index's open window",
		    thr_index_entries(pool) - pool->counters[THR_RUN_ENTRIES], entries);
}

void audit_index(struct audit *audit)
{
	const u64 *counters = audit->pool->counters;
	u64 entries = audit_runs(audit, THR_KEY_OPEN);

	entries += audit_runs(audit, THR_KEY_CLOSED);
	audit_count(audit, "entries in runs", counters[THR_RUN_ENTRIES], entries);
	audit_count(audit, "blocks in runs", counters[THR_RUN_BLOCKS],
		    audit->records[THR_KEY_FENCE]);
	audit_fences(audit);
	audit_window(audit);
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The snapshots of the model. One whose record is lost still has its content, as
 * that is in the entries, so the record is made anew from what else names it.
 * It is shown only if it cannot have been hidden: writes may pass those by.
 */

#include "salvage.h"

u64 snapshots_newest(struct thr_salvage *salvage, u64 span)
{
	return thr_newest_of(salvage->snapshots.at, salvage->snapshots.count, span);
}

static bool record_is_lost(struct thr_salvage *salvage, u64 id)
{
	struct thr_key key = thr_key(THR_KEY_SNAPSHOT, 0, id, 0);

	return id && id < THR_MAX_ID && remains_lack(&salvage->remains, key, key) &&
	       !array_find(salvage->snapshots, &id, thr_by_number);
}

/* A snapshot as some other record names it. */
struct trace {
	u64 id;
	unsigned int ranks;	/* a bit for each */
	bool pinned;		/* something depends on it */
};

struct traces {
	DECLARE_ARRAY(all, struct trace);
};

static void trace(struct thr_salvage *salvage, struct traces *traces, struct trace trace)
{
	if (record_is_lost(salvage, trace.id))
		*array_add(traces->all) = trace;
}

static void find_traces(struct thr_salvage *salvage, struct traces *traces)
{
	const struct thr_row *row = &salvage->pool->row;
	const struct thr_record *record;
	struct trace *last = NULL;
	struct salvaged *own;
	struct trace *one;
	unsigned int i;

	records_for_each(record, &salvage->remains, THR_KEY_RANK)
		if (thr_key_first(record->key) <= THR_MAX_RANK)
			trace(salvage, traces,
			      (struct trace){ record->key.major, BIT(thr_key_first(record->key)) });
	records_for_each(record, &salvage->remains, THR_KEY_DEPENDS)
		trace(salvage, traces, (struct trace){ thr_key_first(record->key), 0, true });
	segments_for_each(own, salvage)
		trace(salvage, traces, (struct trace){ own->segment.base, 0, true });
	for (i = 0; i < row->nr_restores; i++)
		trace(salvage, traces, (struct trace){ row->restores[i].source, 0, true });
	trace(salvage, traces, (struct trace){ salvage->pool->seals.base, 0, true });
	trace(salvage, traces, (struct trace){ salvage->pool->seals.target, 0, true });

	array_sort(traces->all, thr_by_number);
	array_for_each(one, traces->all) {
		if (last && last->id == one->id) {
			last->ranks |= one->ranks;
			last->pinned |= one->pinned;
		} else {
			last = last ? last + 1 : one;
			*last = *one;
		}
	}
	traces->all.count = last ? last - traces->all.at + 1 : 0;
}

/* Its neighbours bound what is not known: it is no shorter, and no older, than it was. */
static struct thr_snapshot make_record(struct thr_salvage *salvage, const struct trace *trace,
				       size_t recorded)
{
	const struct thr_snapshot *all = salvage->snapshots.at;
	size_t next = thr_bisect(all, recorded, sizeof(*all), &trace->id, thr_by_number);
	unsigned int highest = trace->ranks ? fls64(trace->ranks) - 1 : 1;
	bool lazy = trace->ranks & 1;

	return (struct thr_snapshot){
		.id = trace->id,
		.rank = lazy ? 0 : highest,
		.placement = lazy ? highest : 0,
		.flags = highest ? 0 : THR_SNAPSHOT_LAZY,
		.time = next < recorded ? all[next].time : ktime_get_real_seconds(),
		.sectors = next < recorded ? all[next].sectors : salvage->pool->sectors,
		.first_segment = next ? all[next - 1].first_segment : 1,
	};
}

static void recover_records(struct thr_salvage *salvage, u64 visible)
{
	const struct remains *remains = &salvage->remains;
	u64 counted = salvage->pool->counters[THR_SNAPSHOTS];
	size_t recorded = salvage->snapshots.count;
	struct traces traces = {};
	bool none_hidden, pins_known;
	struct trace *trace;

	find_traces(salvage, &traces);
	none_hidden = visible + traces.all.count == counted &&
		      !remains_lack_type(remains, THR_KEY_RANK);
	pins_known = !remains_lack_type(remains, THR_KEY_DEPENDS) ||
		     !remains_lack(remains, thr_key(THR_KEY_SEGMENT, 0, 0, 0),
				   thr_key(THR_KEY_SEGMENT, 0, U64_MAX, U64_MAX));

	array_for_each(trace, traces.all) {
		struct thr_snapshot snapshot = make_record(salvage, trace, recorded);

		if (none_hidden || (pins_known && !trace->pinned)) {
			*array_add(salvage->repair->nameless) = trace->id;
			visible++;
		} else {
			snapshot.flags |= THR_SNAPSHOT_HIDDEN;
		}
		*array_add(salvage->snapshots) = snapshot;
	}
	array_sort(salvage->snapshots, thr_by_number);
	salvage->repair->vanished = counted - min(counted, visible);
	free(traces.all.at);
}

void snapshots_load(struct thr_salvage *salvage)
{
	const struct thr_record *record;
	struct thr_snapshot snapshot;
	u64 visible = 0;

	records_for_each(record, &salvage->remains, THR_KEY_SNAPSHOT) {
		if (thr_key_first(record->key) || record->key.minor)
			continue;
		if (thr_snapshot_decode(salvage->pool, record->key.major, record->value,
					&snapshot)) {
			remains_lose(&salvage->remains, record->key);
			continue;
		}
		*array_add(salvage->snapshots) = snapshot;
		visible += !(snapshot.flags & THR_SNAPSHOT_HIDDEN);
	}
	if (remains_lack_type(&salvage->remains, THR_KEY_SNAPSHOT))
		recover_records(salvage, visible);
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Eviction buys space, or does not happen.
 *
 * An entry serves a run of consecutive snapshots, and dies only with all of them.
 * The search dooms one snapshot after another, the least valued first, and counts
 * what would die with each. Once that is enough, it deletes the run of the first
 * entry that it found, and spares the rest. If more is needed, it is called again.
 *
 * Snapshots may come and go between two steps. That can only blur the count, since
 * a run is checked again as it is deleted.
 */

#include "overlay.h"
#include "pool.h"

/* A snapshot is worth its rank, or one of these. */
enum {
	WORTH_OPEN = THR_MAX_RANK + 1,	/* in shadows that are evictable */
	WORTH_YIELDING,
	WORTH_STAYS,
};

/* About what an entry takes in the index and in its segment's list. */
#define ENTRY_BYTES	32ULL

#define STEP_SNAPSHOTS	64

static unsigned int worth_of(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	struct thr_pins *pins = pool->config.pins;
	unsigned int worth = snapshot->rank;
	struct thr_pin *pin;

	if (thr_restore_needs(pool, snapshot->id))
		return WORTH_STAYS;
	if (snapshot->flags & THR_SNAPSHOT_HELD)
		worth = snapshot->flags & THR_SNAPSHOT_YIELDS ? WORTH_YIELDING : WORTH_STAYS;

	spin_lock(&pins->lock);
	list_for_each_entry(pin, &pins->list, list)
		if (pin->id == snapshot->id)
			worth = max_t(unsigned int, worth,
				      pin->evictable ? WORTH_OPEN : WORTH_STAYS);
	spin_unlock(&pins->lock);
	return worth;
}

static bool is_doomed(struct thr_pool *pool, const struct thr_eviction *eviction,
		      const struct thr_snapshot *snapshot)
{
	unsigned int worth = worth_of(pool, snapshot);

	if (snapshot->flags & THR_SNAPSHOT_HIDDEN)
		return worth != WORTH_STAYS;
	return worth < eviction->worth ||
	       (worth == eviction->worth && snapshot->id <= eviction->candidate);
}

/* Deleting one that diffs refer to only hides it. Returns 1 or 0. */
static int is_base(struct thr_pool *pool, u64 id)
{
	u64 segment = 0;
	int r = thr_dependent_next(pool, id, &segment);

	return r == -ENOENT ? 0 : r ?: 1;
}

/* Gives -ENOENT if there is none. */
static int get_newest(struct thr_pool *pool, u64 span, struct thr_snapshot *snapshot)
{
	u64 id;

	return thr_snapshot_newest(pool, span, &id) ?: thr_snapshot_get(pool, id, snapshot);
}

/* Their shadows fail from now on. Returns whether a batch still writes to its overlay. */
static bool revoke(struct thr_pool *pool, const struct thr_snapshot *snapshot, bool only_writer)
{
	struct thr_pins *pins = pool->config.pins;
	struct thr_batch *batch;
	struct thr_pin *pin;
	bool busy = false;

	spin_lock(&pins->lock);
	list_for_each_entry(pin, &pins->list, list)
		if (pin->id == snapshot->id && (pin->writer || !only_writer))
			WRITE_ONCE(pin->id, 0);
	spin_unlock(&pins->lock);

	list_for_each_entry(batch, &pool->writers, list)
		busy |= snapshot->overlay && batch->view.overlay == snapshot->overlay;
	return busy;
}

/* The oldest overlay with data that is not held, and if possible not open. */
static int find_overlay(struct thr_pool *pool, struct thr_snapshot *victim)
{
	struct thr_snapshot snapshot = {};
	int r;

	victim->id = 0;
	while (!(r = thr_snapshot_next(pool, snapshot.id + 1, &snapshot))) {
		bool is_open = snapshot.overlay && thr_snapshot_is_open(pool, snapshot.id);
		u64 chunk = 0, count = 0;

		cond_resched();
		if (!snapshot.overlay || (is_open && victim->id) ||
		    (snapshot.flags & THR_SNAPSHOT_HELD && !(snapshot.flags & THR_SNAPSHOT_YIELDS)))
			continue;
		r = thr_overlay_count(pool, snapshot.overlay, &chunk, &count);
		if (r < 0 || (!r && !count))
			continue;
		*victim = snapshot;
		if (!is_open)
			return 0;
	}
	return r == -ENOENT && victim->id ? 0 : r;
}

/* Returns 1, or 0 if there is none. */
static int evict_overlay(struct thr_pool *pool)
{
	struct thr_snapshot victim;
	struct thr_disk_op op;
	int r;

	if (!pool->settings[THR_SET_EVICT_OVERLAYS] || !pool->regions[THR_REGION_OVERLAY].stored)
		return 0;
	r = find_overlay(pool, &victim);
	if (r)
		return r == -ENOENT ? 0 : r;
	if (revoke(pool, &victim, true))
		return 1;
	thr_log(pool->config.name, "the pool is full: dropping the writes to snapshot %llu",
		victim.id);
	op = thr_op(THR_OP_OVERLAY, victim.id, 0);
	return thr_journal_perform(pool, &op) ?: 1;
}

/* They share records, which the caller makes durable. */
static int evict_one(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	struct thr_disk_op op = thr_op(THR_OP_DELETE, snapshot->id, true);
	int r;

	if (snapshot->flags & THR_SNAPSHOT_HIDDEN || revoke(pool, snapshot, false))
		return 0;
	r = thr_journal_prepare(pool, 1);
	if (r)
		return r;
	thr_log(pool->config.name, "the pool is full: evicting snapshot %llu of rank %u",
		snapshot->id, snapshot->rank);
	thr_journal_add(pool, &op);
	return thr_op_apply(pool, &op);
}

static int evict_run(struct thr_pool *pool, u64 first, u64 last)
{
	struct thr_snapshot snapshot;
	int r = thr_journal_sync(pool);

	for (; !r && first <= last; first = snapshot.id + 1) {
		r = thr_snapshot_next(pool, first, &snapshot);
		if (r || snapshot.id > last)
			break;
		r = evict_one(pool, &snapshot);
		cond_resched();
	}
	/* Writes go on owing to them until this is durable. */
	if (!r || r == -ENOENT)
		r = thr_journal_sync(pool) ?: thr_cmt_update(pool);
	return thr_pool_fail(pool, r, "evicting") ?: 1;
}

static int claim_prize(struct thr_pool *pool, struct thr_eviction *eviction)
{
	const struct thr_entry *prize = &eviction->prize;
	struct thr_snapshot snapshot;
	u64 first = prize->span + 1;
	int r;

	/* A user's deletion that has just come in may be all that it takes. */
	if (eviction->deletions != pool->work.deletions)
		return 1;
	eviction->stage = THR_EVICT_IDLE;

	while (!(r = get_newest(pool, first - 1, &snapshot))) {
		r = thr_entry_serves(pool, prize, snapshot.id);
		if (r <= 0)
			break;
		if (!is_doomed(pool, eviction, &snapshot) ||
		    (eviction->overlay && eviction->overlay != snapshot.overlay))
			return 1;
		first = snapshot.id;
		cond_resched();
	}
	return r && r != -ENOENT ? r : evict_run(pool, first, prize->span);
}

/* If a write owes only to the newest snapshots, it needs no space once they are gone. */
static int evict_newest(struct thr_pool *pool)
{
	u64 chunk = pool->room.first, end = chunk + pool->room.chunks, hole = chunk;
	u64 first = pool->counters[THR_LAST_SNAPSHOT] + 1;
	struct thr_snapshot snapshot;
	bool any = false;
	int r;

	if (!pool->space.wanted || !thr_master_is_complete(pool))
		return 0;
	/* One to a hole is redirected, whatever it owes. */
	r = thr_hole_next(pool, &hole);
	if (r ? r != -ENOENT : hole < end)
		return r;
	for (; !(r = get_newest(pool, first - 1, &snapshot)); first = snapshot.id) {
		struct thr_entry entry;

		while (chunk < end && !(r = thr_index_find(pool, chunk, snapshot.id, &entry)))
			chunk++;
		if (r != -ENOENT)
			break;
		if (worth_of(pool, &snapshot) == WORTH_STAYS)
			return 0;
		any |= !(snapshot.flags & THR_SNAPSHOT_HIDDEN);
		cond_resched();
	}
	if (r && r != -ENOENT)
		return r;
	return any ? evict_run(pool, first, THR_MAX_ID) : 0;
}

/* Looks back from the candidate, as far as the last run if that is next to it. */
static int find_keeper(struct thr_pool *pool, struct thr_eviction *eviction)
{
	struct thr_snapshot snapshot = { .id = eviction->candidate };
	u64 base = 0;
	int r;

	while (!(r = get_newest(pool, snapshot.id - 1, &snapshot))) {
		if (snapshot.id == eviction->member) {
			eviction->base = base ?: eviction->base;
			return 0;
		}
		if (!is_doomed(pool, eviction, &snapshot))
			break;
		if (!base && is_base(pool, snapshot.id))
			base = snapshot.id;
		cond_resched();
	}
	eviction->keeper = r ? 0 : snapshot.id;
	eviction->base = base ?: eviction->keeper;
	return r == -ENOENT ? 0 : r;
}

static int begin_member(struct thr_pool *pool, struct thr_eviction *eviction,
			const struct thr_snapshot *member)
{
	eviction->member = member->id;
	if (is_base(pool, member->id))
		eviction->base = member->id;
	return thr_sweep_begin(pool, &eviction->sweep, member, eviction->keeper) ?: 1;
}

/* Returns 1, or 0 after the last. */
static int next_candidate(struct thr_pool *pool, struct thr_eviction *eviction)
{
	struct thr_snapshot snapshot;
	unsigned int i;

	for (i = 0; i < STEP_SNAPSHOTS && eviction->worth < WORTH_STAYS; i++) {
		u64 id = eviction->candidate + 1;
		int r = eviction->worth > THR_MAX_RANK ? thr_snapshot_next(pool, id, &snapshot) :
			thr_snapshot_next_of_rank(pool, eviction->worth, id, &snapshot);

		if (r && r != -ENOENT)
			return r;
		eviction->candidate = r ? 0 : snapshot.id;
		if (r) {
			eviction->worth++;
			eviction->member = 0;
		} else if (!(snapshot.flags & THR_SNAPSHOT_HIDDEN) &&
			   worth_of(pool, &snapshot) == eviction->worth) {
			eviction->stage = THR_EVICT_OVERLAY;
			eviction->chunk = 0;
			return find_keeper(pool, eviction) ?:
			       begin_member(pool, eviction, &snapshot);
		}
	}
	return eviction->worth < WORTH_STAYS;
}

static bool has_data(const struct thr_entry *entry)
{
	return entry->csum > THR_CSUM_LOST;
}

/* The error may pass, so a search that met one does not prove that the next will fail. */
static int note_error(struct thr_eviction *eviction, int r)
{
	if (r < 0)
		eviction->in_vain = 0;
	return r;
}

static int count_overlay(struct thr_pool *pool, struct thr_eviction *eviction)
{
	struct thr_snapshot snapshot;
	u64 id = eviction->candidate, count = 0;
	int r = thr_snapshot_get(pool, id, &snapshot);

	if (!r && snapshot.overlay)
		r = thr_overlay_count(pool, snapshot.overlay, &eviction->chunk, &count);
	if (note_error(eviction, r) <= 0)
		eviction->stage = THR_EVICT_SWEEP;
	eviction->bytes += count * thr_chunk_size(pool);
	/* An entry that would serve it alone. */
	if (count && !has_data(&eviction->prize)) {
		eviction->overlay = snapshot.overlay;
		eviction->prize = (struct thr_entry){
			.span = id, .floor = id - 1, .keeper = id, .csum = U64_MAX,
		};
	}
	return 1;
}

/* Takes one of the dead that no base of diffs keeps alive, and if possible one with data. */
static void find_prize(struct thr_pool *pool, struct thr_eviction *eviction,
		       const struct thr_segment *segment, const struct thr_mask *dead)
{
	struct thr_part *part = &pool->part;
	unsigned int index, i;

	for (index = 0; index < thr_segment_parts(segment); index++) {
		unsigned int start = index * THR_PART_ROWS, end = start + THR_PART_ROWS;

		if (find_next_bit(dead->bits, end, start) >= end ||
		    note_error(eviction, thr_segment_list(pool, segment, index, part)))
			continue;
		for (i = 0; i < part->count; i++) {
			const struct thr_entry *entry = &part->entries[i];

			if (!test_bit(thr_location_slot(entry->location), dead->bits) ||
			    (eviction->prize.span && !has_data(entry)) ||
			    thr_entry_serves(pool, entry, eviction->base))
				continue;
			eviction->prize = *entry;
			if (has_data(entry))
				return;
		}
	}
}

/* Room on the cold tier helps only if the fast one can spill into it. */
static bool makes_room(struct thr_pool *pool, const struct thr_segment *segment)
{
	const struct thr_device *device = thr_device_at(pool, segment->start);

	return !segment->blocks || thr_device_takes(device, thr_segment_is_cold(pool, segment));
}

static int count_dying(struct thr_pool *pool, struct thr_eviction *eviction)
{
	struct thr_snapshot next;
	struct thr_segment segment;
	struct thr_tally tally = {};
	struct thr_mask dead;
	int r = thr_sweep_next(pool, &eviction->sweep, eviction->candidate, &segment, &dead);

	note_error(eviction, eviction->sweep.error);
	if (r) {
		/* It reads entries from the spans of later ones too. */
		if (!thr_snapshot_next(pool, eviction->member + 1, &next) &&
		    is_doomed(pool, eviction, &next))
			return begin_member(pool, eviction, &next);
		eviction->stage = THR_EVICT_CANDIDATE;
		return 1;
	}
	if (!makes_room(pool, &segment) ||
	    note_error(eviction, thr_segment_tally(pool, &segment, &dead, &tally)))
		return 1;
	eviction->bytes += tally.bytes + thr_mask_weight(&dead) * ENTRY_BYTES;
	if (!has_data(&eviction->prize) && eviction->base != eviction->member)
		find_prize(pool, eviction, &segment, &dead);
	return 1;
}

/* Of all that a search depends on. */
static u64 digest(struct thr_pool *pool, u64 shortfall)
{
	u64 state[] = { 0, shortfall, pool->work.operations, pool->counters[THR_CAPTURED],
			pool->counters[THR_REPACKED], pool->regions[THR_REGION_OVERLAY].stored,
			thr_tier_silent(pool) };
	struct thr_pins *pins = pool->config.pins;
	struct thr_pin *pin;

	spin_lock(&pins->lock);
	list_for_each_entry(pin, &pins->list, list)
		state[0] = xxh64(&pin->id, sizeof(pin->id), state[0] + pin->evictable);
	spin_unlock(&pins->lock);
	return xxh64(state, sizeof(state), 0);
}

static int search(struct thr_pool *pool, struct thr_eviction *eviction, u64 shortfall)
{
	switch (eviction->stage) {
	case THR_EVICT_IDLE:
		if (eviction->in_vain == digest(pool, shortfall))
			return 0;
		*eviction = (struct thr_eviction){
			.stage = THR_EVICT_CANDIDATE,
			.is_enough = eviction->is_enough,
			.is_second = eviction->is_second,
			.deletions = eviction->deletions,
			.in_vain = digest(pool, shortfall),
		};
		return 1;
	case THR_EVICT_CANDIDATE:
		return next_candidate(pool, eviction);
	case THR_EVICT_OVERLAY:
		return count_overlay(pool, eviction);
	case THR_EVICT_SWEEP:
		return count_dying(pool, eviction);
	default:
		return claim_prize(pool, eviction);
	}
}

int thr_evict_step(struct thr_pool *pool, struct thr_eviction *eviction, u64 sectors)
{
	u64 shortfall = thr_space_shortfall(pool, sectors);
	int r = eviction->stage == THR_EVICT_IDLE ? evict_overlay(pool) : 0;

	if (r > 0)
		return r;
	r = note_error(eviction, search(pool, eviction, shortfall));
	/* Only an error that lasts may decide what goes. */
	if (r >= 0 && !eviction->in_vain && !eviction->is_second &&
	    eviction->stage != THR_EVICT_IDLE && eviction->stage != THR_EVICT_DELETE) {
		eviction->stage = THR_EVICT_IDLE;
		eviction->is_second = true;
		return 1;
	}
	if (r <= 0) {
		eviction->stage = THR_EVICT_IDLE;
		return r ?: evict_newest(pool);
	}
	if (eviction->stage != THR_EVICT_IDLE && eviction->prize.span &&
	    ((eviction->is_enough && has_data(&eviction->prize)) ||
	     eviction->bytes >> THR_SECTOR_SHIFT >= shortfall)) {
		eviction->stage = THR_EVICT_DELETE;
		eviction->is_enough = true;
		eviction->in_vain = 0;
	}
	return 1;
}

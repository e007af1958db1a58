// SPDX-License-Identifier: GPL-2.0-only
/*
 * A scrub reads every descriptor, superblock, metadata block and live slot from
 * the disks, and the master if it has seals. Metadata of which memory still has
 * a good copy is written anew.
 * For the rest it flags the snapshots that need it, unless a whole device is
 * out of reach: that is no damage, and nobody should delete snapshots for it.
 *
 * Only the fact that one is running is durable; after a restart it starts over.
 */

#include "bypass.h"
#include "master.h"
#include "super.h"

#define STEP_BLOCKS 16

bool thr_scrub_is_running(struct thr_pool *pool)
{
	return pool->counters[THR_SCRUB_BEGUN] != pool->counters[THR_SCRUB_ENDED] &&
	       !thr_pool_failed(pool);
}

static u64 total_sectors(struct thr_pool *pool)
{
	return thr_space_used(pool) +
	       min(thr_chunks_to_sectors(pool, thr_seals_reach(pool)), pool->sectors);
}

void thr_scrub_restart(struct thr_pool *pool)
{
	pool->counters[THR_SCRUB_BEGUN]++;
	pool->work.scrub = (struct thr_scrub){ .total = total_sectors(pool) };
}

int thr_scrub_begin(struct thr_pool *pool)
{
	int r = 0;

	thr_pool_lock_all(pool);
	if (thr_pool_failed(pool)) {
		r = thr_refuse(pool, -EIO, "the pool has failed");
	} else if (!thr_scrub_is_running(pool)) {
		if (!thr_super_is_intact(pool, 0) || !thr_super_is_intact(pool, 1))
			thr_damage(pool, "a superblock is damaged; writing it anew");
		thr_scrub_restart(pool);
		r = thr_pool_checkpoint(pool);
	}
	thr_pool_unlock_all(pool);
	return r;
}

static void advance(struct thr_scrub *scrub, unsigned int blocks)
{
	scrub->done = min(scrub->done + (blocks << THR_BLOCK_SHIFT), scrub->total);
}

/* An error is no damage if a whole device is to blame. Drops the locks meanwhile. */
static bool fast_tier_is_away(struct thr_pool *pool, struct thr_scrub *scrub)
{
	bool away;

	thr_pool_unlock_all(pool);
	away = !thr_devices_answer(pool, false, pool->work.batch.stage);
	thr_pool_lock_all(pool);
	scrub->fast_is_silent |= away;
	return away;
}

static int start(struct thr_pool *pool, struct thr_scrub *scrub)
{
	unsigned int i;

	if (fast_tier_is_away(pool, scrub))
		return 0;
	scrub->total = total_sectors(pool);
	scrub->tour.stage = THR_TOUR_TREE;
	for (i = 0; i < pool->space.end; i++) {
		const struct thr_device *device = &pool->space.devices[i];

		if (!thr_device_takes(device, false) || thr_member_answers(pool, i, pool->block))
			continue;
		thr_damage(pool, "the descriptor of %s is damaged; writing it anew",
			   thr_disk_name(device->disk));
		if (thr_member_describe(pool, i))
			thr_log(pool->config.name, "cannot write to %s",
				thr_disk_name(device->disk));
	}
	scrub->silent = thr_tier_probe(pool);

	/* After this, the journal is empty and all metadata is on disk. */
	return thr_pool_checkpoint(pool);
}

static bool is_rotten(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind)
{
	advance(&pool->work.scrub, 1);
	if (pool->work.scrub.fast_is_silent || thr_block_is_intact(pool, pointer, kind))
		return false;
	/* The walk cannot drop the locks. */
	if (thr_disk_io(THR_READ, thr_device_at(pool, pointer.address)->disk, 0, THR_BLOCK_SECTORS,
			pool->block)) {
		pool->work.scrub.fast_is_silent = true;
		return false;
	}
	thr_damage(pool, "metadata block %#llx is damaged on disk", pointer.address);
	return true;
}

static void check_tree(struct thr_pool *pool, struct thr_scrub *scrub)
{
	if (thr_tree_renew(pool, &scrub->tour.key, is_rotten) && !fast_tier_is_away(pool, scrub))
		scrub->tree_is_damaged = true;
	if (scrub->tour.key.head == U64_MAX)
		scrub->tour = (struct thr_tour){ .stage = THR_TOUR_INDEX };
}

/* With a node of the tree lost, the segments' own lists cannot say who needs them. */
static int check_reachable(void *context, const struct thr_entry *entry)
{
	unsigned int slot = thr_location_slot(entry->location);
	struct thr_pool *pool = context;
	struct thr_segment segment;
	struct thr_code code;
	int r = thr_segment_get(pool, thr_location_segment(entry->location), &segment);

	cond_resched();
	if (!r && segment.packed && test_bit(slot, segment.stored.bits))
		r = thr_packed_code(pool, &segment, slot, &code);
	if (!r || r == -ENOENT || entry->csum == THR_CSUM_ZERO)
		return 0;
	return thr_mark_readers(pool, entry);
}

static int check_index(struct thr_pool *pool, struct thr_scrub *scrub)
{
	struct thr_index_cursor *cursor = &scrub->tour.index;
	int r = thr_index_renew(pool, cursor, is_rotten);

	if (r == -EIO && fast_tier_is_away(pool, scrub))
		return 0;
	if (r < 0) {
		/* It may hide the loss from the diffs that find their bases through it. */
		thr_cst_shrink(pool, ULONG_MAX);
		return thr_mark_snapshots(pool, cursor->first, cursor->last);
	}
	if (r)
		return 0;
	/* Before the data: a capture that is found to be wrong meanwhile is met there. */
	scrub->tour.stage = THR_TOUR_HOLES;
	return scrub->tree_is_damaged ? thr_index_walk(pool, check_reachable, pool) : 0;
}

static bool needs_silent(const struct thr_scrub *scrub, const struct thr_segment *segment)
{
	return scrub->silent & BIT(thr_address_device(segment->start));
}

/*
 * A repair leaves a slot live and without data where it knew only its entry. And
 * a capture can be whole, but of a master that had changed.
 */
static int check_entry(struct thr_pool *pool, const struct thr_segment *segment,
		       const struct thr_entry *entry)
{
	bool stored = test_bit(thr_location_slot(entry->location), segment->stored.bits);
	int r = stored || entry->csum == THR_CSUM_ZERO ? thr_lost_has(pool, entry->location) : 1;

	return r > 0 ? thr_mark_readers(pool, entry) : r;
}

static int check_entries(struct thr_pool *pool, const struct thr_segment *segment)
{
	struct thr_part *part = &pool->work.part;
	unsigned int index, i;
	int r = 0;

	for (index = 0; !r && index < thr_segment_parts(segment); index++) {
		r = thr_segment_list(pool, segment, index, part);
		for (i = 0; !r && i < part->count; i++)
			r = check_entry(pool, segment, &part->entries[i]);
	}
	return r;
}

static int check_segment(struct thr_pool *pool, struct thr_scrub *scrub,
			 const struct thr_segment *segment)
{
	struct thr_batch *batch = &pool->work.batch;
	struct thr_item *item;
	int r;

	advance(scrub, segment->blocks);
	if (!segment->blocks || needs_silent(scrub, segment))
		return 0;
	r = thr_batch_list(pool, batch, segment);
	if (r)
		return r;
	thr_pool_unlock_all(pool);
	r = thr_view_fetch(pool, batch);
	thr_pool_lock_all(pool);
	if (!r || fast_tier_is_away(pool, scrub))
		return 0;

	scrub->silent |= thr_tier_probe(pool);
	for (r = 0, item = batch->items; !r && item < batch->items + batch->count; item++) {
		if (!item->error || item->error == -ENOENT || needs_silent(scrub, segment) ||
		    (item->error == -EIO && segment->base && scrub->silent))
			continue;
		if (item->error == -EIO)
			thr_damage(pool, "cannot read chunk %llu from segment %#llx",
				   item->entry.chunk, segment->id);
		r = thr_mark_readers(pool, &item->entry);
	}
	return r;
}

static int check_data(struct thr_pool *pool, struct thr_scrub *scrub)
{
	struct thr_segment segment;
	int r = thr_segment_tour(pool, &scrub->tour.key, &segment);

	if (r == -ENOENT)
		scrub->tour.stage = THR_TOUR_END;
	if (r)
		return r == -ENOENT ? 0 : r;
	return check_entries(pool, &segment) ?: check_segment(pool, scrub, &segment);
}

/* Holds a batch of the master against the seals of the snapshots from @first to @last. */
static int check_era(struct thr_pool *pool, struct thr_batch *batch, u64 first, u64 last)
{
	struct thr_item *item, *bad = NULL;
	unsigned int count = 0;
	int error = 0;

	for (item = batch->items; item < batch->items + batch->count; item++) {
		int r = thr_seal_is_suspect(pool, first, item->entry.chunk, item->entry.csum);

		error = error ?: min(r, 0);
		item->lost = r;
		if (r && !count++)
			bad = item;
	}
	if (!count || (error == -EIO && fast_tier_is_away(pool, &pool->work.scrub)))
		return 0;
	thr_damage(pool, "%u chunks of the master from chunk %llu on are not as they were sealed",
		   count, bad->entry.chunk);
	/* Without the seals, none of them can be read. */
	if (error)
		return thr_mark_snapshots(pool, first, last) ?: error;
	return thr_mark_broken(pool, first, last, batch);
}

static int check_holes(struct thr_pool *pool, struct thr_scrub *scrub)
{
	struct thr_batch *batch = &pool->work.batch;
	int r = thr_holes_gather(pool, batch, &scrub->chunk);

	if (!r && batch->count)
		return thr_mark_broken(pool, 1, THR_MAX_ID, batch);
	scrub->chunk = 0;
	scrub->tour.stage = THR_TOUR_MASTER;
	return r;
}

static int check_master(struct thr_pool *pool, struct thr_scrub *scrub)
{
	struct thr_batch *batch = &pool->work.batch;
	u64 end = thr_seals_reach(pool), first, last = 0;
	int r = 0;

	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	while (scrub->chunk < end && batch->count < batch->capacity)
		thr_batch_insert(batch, scrub->chunk++);
	advance(scrub, thr_chunks_to_blocks(pool, batch->count));

	thr_pool_unlock_all(pool);
	scrub->master_is_silent = thr_batch_sum_master(pool, batch) &&
				  !thr_master_answers(pool, batch->stage);
	thr_pool_lock_all(pool);
	if (!batch->count || scrub->master_is_silent) {
		scrub->tour.stage = THR_TOUR_DATA;
		return 0;
	}
	for (first = 1; !r && last != THR_MAX_ID; first = last + 1)
		r = thr_seal_era(pool, first, &last) ?: check_era(pool, batch, first, last);
	return r;
}

static int finish(struct thr_pool *pool, struct thr_scrub *scrub)
{
	u64 serial = pool->counters[THR_SCRUB_BEGUN];

	pool->counters[THR_SCRUB_ENDED] = serial;
	if (scrub->tree_is_damaged)
		thr_log(pool->config.name, "the scrub found tables damaged; run thresher repair");
	if (scrub->silent)
		thr_log(pool->config.name, "the scrub left out cold devices that do not answer");
	if (scrub->master_is_silent)
		thr_log(pool->config.name, "the scrub left out the master, which does not answer");
	if (!scrub->silent && !scrub->master_is_silent && !scrub->tree_is_damaged)
		pool->counters[THR_SCRUB_COMPLETE] = serial;
	scrub->done = scrub->total;
	return thr_pool_checkpoint(pool);
}

static bool is_at(const struct thr_scrub *scrub, enum thr_tour_stage stage)
{
	return scrub->tour.stage == stage && !scrub->fast_is_silent;
}

int thr_scrub_step(struct thr_pool *pool)
{
	struct thr_scrub *scrub = &pool->work.scrub;
	enum thr_tour_stage stage = scrub->tour.stage;
	unsigned int i;
	int r = 0;

	if (!thr_scrub_is_running(pool))
		return 0;
	/* It starts over, when the job has its next try. */
	if (scrub->fast_is_silent) {
		*scrub = (struct thr_scrub){ .total = scrub->total };
		return -EIO;
	}
	if (stage == THR_TOUR_START)
		return start(pool, scrub) ?: 1;
	if (stage == THR_TOUR_END)
		return finish(pool, scrub) ?: 1;

	for (i = 0; i < STEP_BLOCKS && is_at(scrub, THR_TOUR_TREE); i++)
		check_tree(pool, scrub);
	for (; !r && i < STEP_BLOCKS && is_at(scrub, THR_TOUR_INDEX); i++)
		r = check_index(pool, scrub);
	if (stage == THR_TOUR_HOLES)
		r = check_holes(pool, scrub);
	if (stage == THR_TOUR_MASTER)
		r = check_master(pool, scrub);
	if (stage == THR_TOUR_DATA)
		r = check_data(pool, scrub);

	/* Damage is what it came for, and no reason to stop. */
	if (r && !fast_tier_is_away(pool, scrub))
		scrub->tree_is_damaged = true;
	return 1;
}

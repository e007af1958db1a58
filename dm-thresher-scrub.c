// SPDX-License-Identifier: GPL-2.0-only
/*
 * A scrub reads every descriptor, superblock, metadata block and live slot from
 * the disks. Metadata of which memory still has a good copy is written anew.
 * For the rest it flags the snapshots that need it, unless a whole device is
 * out of reach: that is no damage, and nobody should delete snapshots for it.
 *
 * Only the fact that one is running is durable; after a restart it starts over.
 */

#include "super.h"

#define STEP_BLOCKS 16

bool thr_scrub_is_running(struct thr_pool *pool)
{
	return pool->counters[THR_SCRUB_BEGUN] != pool->counters[THR_SCRUB_ENDED] &&
	       !thr_pool_failed(pool);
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
		pool->counters[THR_SCRUB_BEGUN]++;
		pool->work.scrub = (struct thr_scrub){ .total = thr_space_used(pool) };
		r = thr_pool_checkpoint(pool);
	}
	thr_pool_unlock_all(pool);
	return r;
}

static void advance(struct thr_scrub *scrub, unsigned int blocks)
{
	scrub->done = min(scrub->done + (blocks << THR_BLOCK_SHIFT), scrub->total);
}

static int start(struct thr_pool *pool, struct thr_scrub *scrub)
{
	unsigned int i;

	scrub->total = thr_space_used(pool);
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
	if (thr_block_is_intact(pool, pointer, kind))
		return false;
	thr_damage(pool, "metadata block %#llx is damaged on disk", pointer.address);
	return true;
}

static void check_tree(struct thr_pool *pool, struct thr_scrub *scrub)
{
	if (thr_tree_renew(pool, &scrub->tour.key, is_rotten))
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

	if (r < 0) {
		/* It may hide the loss from the diffs that find their bases through it. */
		thr_cst_shrink(pool, ULONG_MAX);
		return thr_mark_snapshots(pool, cursor->first, cursor->last);
	}
	if (r)
		return 0;
	scrub->tour.stage = THR_TOUR_DATA;
	return scrub->tree_is_damaged ? thr_index_walk(pool, check_reachable, pool) : 0;
}

static bool needs_silent(const struct thr_scrub *scrub, const struct thr_segment *segment)
{
	return scrub->silent & BIT(thr_address_device(segment->start));
}

/* A repair leaves a slot live and without data where it knew only its entry. */
static int check_unstored(struct thr_pool *pool, const struct thr_segment *segment)
{
	struct thr_part *part = &pool->work.part;
	unsigned int index, i;
	int r = 0;

	for (index = 0; !r && index < thr_segment_parts(segment); index++) {
		r = thr_segment_list(pool, segment, index, part);
		for (i = 0; !r && i < part->count; i++) {
			const struct thr_entry *entry = &part->entries[i];

			if (entry->csum != THR_CSUM_ZERO &&
			    !test_bit(thr_location_slot(entry->location), segment->stored.bits))
				r = thr_mark_readers(pool, entry);
		}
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
	if (!r)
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
	return check_unstored(pool, &segment) ?: check_segment(pool, scrub, &segment);
}

static int finish(struct thr_pool *pool, struct thr_scrub *scrub)
{
	u64 serial = pool->counters[THR_SCRUB_BEGUN];

	pool->counters[THR_SCRUB_ENDED] = serial;
	if (scrub->tree_is_damaged)
		thr_log(pool->config.name, "the scrub found tables damaged; run thresher repair");
	if (scrub->silent)
		thr_log(pool->config.name, "the scrub left out cold devices that do not answer");
	if (!scrub->silent && !scrub->tree_is_damaged)
		pool->counters[THR_SCRUB_COMPLETE] = serial;
	scrub->done = scrub->total;
	return thr_pool_checkpoint(pool);
}

int thr_scrub_step(struct thr_pool *pool)
{
	struct thr_scrub *scrub = &pool->work.scrub;
	enum thr_tour_stage stage = scrub->tour.stage;
	unsigned int i;
	int r = 0;

	if (!thr_scrub_is_running(pool))
		return 0;
	if (stage == THR_TOUR_START)
		return start(pool, scrub) ?: 1;
	if (stage == THR_TOUR_END)
		return finish(pool, scrub) ?: 1;

	for (i = 0; i < STEP_BLOCKS && scrub->tour.stage == THR_TOUR_TREE; i++)
		check_tree(pool, scrub);
	for (; !r && i < STEP_BLOCKS && scrub->tour.stage == THR_TOUR_INDEX; i++)
		r = check_index(pool, scrub);
	if (stage == THR_TOUR_DATA)
		r = check_data(pool, scrub);

	/* Damage is what it came for, and no reason to stop. */
	scrub->tree_is_damaged |= !!r;
	return 1;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Brings the model up to date, also past a gap in the journal. Nothing says what
 * was in a gap, and it may have been a capture for any snapshot before it.
 *
 * Only entries, segments and witnesses are followed here. The core follows the other
 * operations later, which does not change their outcome.
 */

#include "salvage.h"

enum block_state { BLOCK_STALE, BLOCK_CURRENT, BLOCK_BAD };

struct follower {
	struct thr_salvage *salvage;
	struct thr_pool *pool;
	union thr_any_block *blocks;
	u8 *states;
	unsigned int size;
	struct salvaged *open[THR_REGIONS];
	bool doubtful[THR_REGIONS];	/* a gap may have opened another */
	u64 last_snapshot;
	u64 retired;
};

static bool is_current(struct follower *follower, unsigned int i)
{
	const union thr_any_block *block = &follower->blocks[i];
	struct thr_pool *pool = follower->pool;

	return le64_to_cpu(block->header.generation) == follower->salvage->journal_generation &&
	       !thr_block_fault(block, pool->uuid, THR_KIND_JOURNAL,
				thr_address(pool->journal.home, THR_JOURNAL_START + i));
}

static enum block_state read_block(struct follower *follower, unsigned int i)
{
	union thr_any_block *block = &follower->blocks[i];
	struct thr_pool *pool = follower->pool;
	u64 age;

	if (thr_disk_io(THR_READ, thr_home_disk(pool),
			(u64)(THR_JOURNAL_START + i) << THR_BLOCK_SHIFT,
			THR_BLOCK_SECTORS, block))
		return BLOCK_BAD;
	if (is_current(follower, i))
		return BLOCK_CURRENT;

	age = le64_to_cpu(block->header.generation) ^ follower->salvage->journal_generation;
	if ((!age || is_power_of_2(age) || !i) &&
	    thr_block_fault(block, pool->uuid, THR_KIND_JOURNAL,
			    le64_to_cpu(block->header.address)) && thr_block_mend(block)) {
		follower->salvage->repair->flipped_bits++;
		*array_add(follower->salvage->bad_journal) = i;
		return is_current(follower, i) ? BLOCK_CURRENT : BLOCK_STALE;
	}
	if (i || !memcmp(block->header.uuid, pool->uuid, sizeof(pool->uuid)))
		return BLOCK_STALE;
	return BLOCK_BAD;
}

static unsigned int start_of(struct follower *follower, unsigned int i)
{
	return le32_to_cpu(follower->blocks[i].journal.start);
}

/* Of the record at @start, or 0 unless all of it is there. */
static unsigned int length_of(struct follower *follower, unsigned int start)
{
	unsigned int end = start + le16_to_cpu(follower->blocks[start].journal.blocks), i;

	for (i = start; i < end; i++)
		if (i >= follower->size || follower->states[i] != BLOCK_CURRENT ||
		    start_of(follower, i) != start)
			return 0;
	return end - start;
}

/* The next block from @i on that belongs to a record which began after @start, or 0. */
static unsigned int find_later(struct follower *follower, unsigned int start)
{
	unsigned int i;

	for (i = start + 1; i < follower->size; i++)
		if (follower->states[i] == BLOCK_CURRENT && start_of(follower, i) > start)
			return i;
	return 0;
}

static void note_gap(struct follower *follower)
{
	struct thr_salvage *salvage = follower->salvage;
	unsigned int region;

	salvage->repair->journal_gaps++;
	salvage->lost_overlays = true;
	salvage->search_all = true;
	for (region = 0; region < THR_REGIONS; region++)
		follower->doubtful[region] = true;
	/* The master has not been written since a clean shutdown. */
	if (follower->pool->clean)
		return;
	salvage->repair->volume_may_lose = true;
	/* A checkpoint sets the feature before the first hole. */
	salvage->repair->holes_may_be_lost =
		salvage->repair->no_super || follower->pool->features & BIT(THR_FEATURE_LOSSES);
	salvage->repair->witnesses_lost |= thr_witnesses_armed(follower->pool);
	thr_witnesses_disarm(follower->pool);
	salvage->doomed_up_to = follower->last_snapshot;
	salvage->lost_redirects = U64_MAX;
}

static struct salvaged *open_next(struct follower *follower, unsigned int region, u64 serial)
{
	struct salvaged *before = follower->open[region];
	u64 *last = &follower->pool->counters[THR_LAST_SEGMENT];
	u64 id = (serial ?: *last + 1) << THR_REGION_BITS | region;

	if (before)
		raise_to(&id, before->segment.id + BIT(THR_REGION_BITS));
	while (salvaged_find(follower->salvage, id))
		id += BIT(THR_REGION_BITS);
	raise_to(last, id >> THR_REGION_BITS);
	follower->open[region] = salvaged_get(follower->salvage, id);
	follower->open[region]->recorded = true;
	return follower->open[region];
}

static unsigned int filled_blocks(struct thr_pool *pool, const struct thr_segment *segment)
{
	return thr_chunks_to_blocks(pool, thr_mask_weight(&segment->stored));
}

static void follow_segment(struct follower *follower, const struct thr_disk_op *op)
{
	u64 id = thr_op_arg(op, 0), start = thr_op_arg(op, 1), blocks = thr_op_arg(op, 2);
	unsigned int region = thr_segment_region(id);
	struct salvaged *before, *own;

	if (region >= THR_REGIONS || id >> THR_REGION_BITS >= THR_MAX_ID / 2) {
		note_gap(follower);
		return;
	}
	before = follower->open[region];
	own = open_next(follower, region, id >> THR_REGION_BITS);
	if (blocks) {
		if (blocks > THR_ZONE_BLOCKS || !thr_space_is_fast(follower->pool, start, blocks))
			return;
		thr_blocks_add(&follower->salvage->busy, start, blocks);
		follower->doubtful[region] = false;
	} else if (before) {
		unsigned int filled = filled_blocks(follower->pool, &before->segment);

		if (before->adrift)
			return;
		start = before->segment.start + filled;
		blocks = before->segment.blocks - filled;
		before->segment.blocks = filled;
	}
	own->segment.start = start;
	own->segment.blocks = blocks;
	own->adrift = false;
}

/* Returns 1 to keep the entry, or 0. */
static int store_slot(struct follower *follower, struct salvaged *own,
		      const struct thr_entry *entry, bool in_tail)
{
	unsigned int region = thr_segment_region(own->segment.id);
	unsigned int slot = thr_location_slot(entry->location);
	struct thr_salvage *salvage = follower->salvage;
	struct thr_pool *pool = follower->pool;
	struct place place = { .sectors = thr_chunk_sectors(pool) };
	bool doubtful = follower->doubtful[region];

	__set_bit(slot, own->segment.stored.bits);
	if (filled_blocks(pool, &own->segment) > own->segment.blocks) {
		salvaged_cast_off(salvage, own);
		return 1;
	}
	thr_segment_place(pool, &own->segment, slot, &place.disk, &place.sector);
	if ((!in_tail && !doubtful) || entry->csum == THR_CSUM_LOST ||
	    place_holds(salvage, place, entry->csum))
		return 1;
	if (doubtful) {
		salvaged_cast_off(salvage, own);
		return 1;
	}
	if (region > THR_MAX_RANK || pool->seals.keeping)
		return 0;

	if (!salvage->disks.master)
		return thr_refuse(pool, -ENXIO,
				  "a crash tore the capture of chunk %llu, which the master still has",
				  entry->chunk);
	if (!place_holds(salvage, place_in_master(salvage, entry->chunk), entry->csum))
		return 1;
	return thr_disk_io(THR_WRITE, place.disk, place.sector, place.sectors, salvage->chunk) ?: 1;
}

static int follow_append(struct follower *follower, const struct thr_disk_op *op, bool in_tail)
{
	struct thr_entry entry = { .column = { thr_op_arg(op, 0), thr_op_arg(op, 1),
					       thr_op_arg(op, 2), thr_op_arg(op, 3), 0,
					       thr_op_arg(op, 4) } };
	unsigned int slot = le32_to_cpu(op->slot), region = op->region;
	u64 *counters = follower->pool->counters;
	struct salvaged *own;
	int r = 1;

	if (region >= THR_REGIONS || slot >= THR_SLOTS || entry.span >= THR_MAX_ID / 2 ||
	    entry.chunk >= thr_volume_chunks(follower->pool)) {
		note_gap(follower);
		return 0;
	}
	own = follower->open[region];
	if (!own || slot < own->segment.slots || test_bit(slot, own->listed.bits))
		own = open_next(follower, region, 0);
	if (slot > own->segment.slots)
		salvaged_cast_off(follower->salvage, own);

	entry.location = own->segment.id << THR_SLOT_BITS | slot;
	/* Only the superblock said whether it took a slot, so those after it are verified. */
	if (entry.csum == THR_CSUM_LOST && follower->salvage->repair->no_super) {
		follower->pool->features |= BIT(THR_FEATURE_LOSSES);
		follower->doubtful[region] = true;
	}
	if (!own->adrift && thr_csum_has_data(follower->pool, entry.csum))
		r = store_slot(follower, own, &entry, in_tail);
	if (r < 0)
		return r;
	salvaged_add(own, &entry);
	__assign_bit(slot, own->segment.live.bits, r);
	__assign_bit(slot, own->unflushed.bits, in_tail && region > THR_MAX_RANK);

	raise_to(region == THR_REGION_OVERLAY ? &counters[THR_LAST_OVERLAY] :
						&follower->last_snapshot, entry.span);
	if (region <= THR_MAX_RANK) {
		raise_to(&counters[THR_LAST_SPAN], entry.span);
		counters[THR_CAPTURED]++;
	}
	return 0;
}

/* Only a checkpoint arms them, so after a gap they all stay disarmed. */
static void follow_witness(struct follower *follower, const struct thr_disk_op *op)
{
	if (thr_witnesses_armed(follower->pool))
		thr_witness_apply(follower->pool, op);
}

static void keep_op(struct follower *follower, const struct thr_disk_op *op, size_t size)
{
	struct salvaged_op *kept;

	if (op->type == THR_OP_RETIRE) {
		raise_to(&follower->retired, thr_op_arg(op, 0));
		return;
	}
	if (thr_op_is_for_witness(op)) {
		follow_witness(follower, op);
		return;
	}
	if (op->type == THR_OP_SNAPSHOT)
		raise_to(&follower->last_snapshot, min(thr_op_arg(op, 0), THR_MAX_ID / 2));
	kept = array_add(follower->salvage->ops);
	memcpy(&kept->op, op, size);
	kept->last_segment = follower->pool->counters[THR_LAST_SEGMENT];
	kept->captured = follower->pool->counters[THR_CAPTURED];
}

static int follow_block(struct follower *follower, const struct thr_disk_journal *block,
			bool in_tail)
{
	size_t left = min_t(size_t, le16_to_cpu(block->bytes), THR_BLOCK_SIZE - sizeof(*block));
	const u8 *at = block->ops;
	int r = 0;

	while (!r && left) {
		const struct thr_disk_op *op = (const void *)at;
		size_t size = thr_op_size(*at);

		if (size > left || size != le16_to_cpu(op->size) || !op->type ||
		    op->type >= THR_OP_TYPES) {
			note_gap(follower);
			break;
		}
		if (op->type == THR_OP_SEGMENT)
			follow_segment(follower, op);
		else if (op->type == THR_OP_APPEND)
			r = follow_append(follower, op, in_tail);
		else
			keep_op(follower, op, size);
		at += size;
		left -= size;
	}
	return r;
}

/* Could the incomplete record at @start be whole on the medium, and only unreadable? */
static bool is_unreadable(struct follower *follower, unsigned int start)
{
	unsigned int end = start + 1, i;

	if (follower->states[start] == BLOCK_CURRENT)
		end = start + le16_to_cpu(follower->blocks[start].journal.blocks);
	for (i = start; i < min(end, follower->size); i++)
		if (follower->states[i] == BLOCK_BAD)
			return true;
	return false;
}

static int follow_records(struct follower *follower)
{
	unsigned int at = 0, length, later;
	int r = 0;

	follower->salvage->gap_is_evident = *follower->states == BLOCK_BAD &&
					     find_later(follower, 0);
	while (!r && at < follower->size) {
		length = length_of(follower, at);
		later = find_later(follower, at);
		if (!length && !later && !is_unreadable(follower, at))
			break;
		if (!length) {
			note_gap(follower);
			at = later ?: follower->size;
		}
		for (; !r && length; length--)
			r = follow_block(follower, &follower->blocks[at++].journal, !later);
	}
	return r;
}

static void retire(struct thr_salvage *salvage, u64 location)
{
	u64 id = thr_location_segment(location);
	struct salvaged *own;

	segments_for_each(own, salvage)
		if (thr_segment_region(own->segment.id) == THR_REGION_REDIRECT &&
		    own->segment.id <= id)
			bitmap_clear(own->segment.live.bits, 0, own->segment.id < id ? THR_SLOTS :
				     thr_location_slot(location) + 1);
	if (salvage->lost_redirects <= location)
		salvage->lost_redirects = 0;
}

static void find_open(struct follower *follower)
{
	struct thr_salvage *salvage = follower->salvage;
	struct salvaged *own;
	unsigned int region;

	/* Without a superblock, a closed one does as well: it has no room to give. */
	segments_for_each(own, salvage)
		if (salvage->repair->no_super && !own->segment.packed)
			follower->open[thr_segment_region(own->segment.id)] = own;
	for (region = 0; region < THR_REGIONS; region++) {
		u64 id = follower->pool->regions[region].open.id;

		if (thr_segment_region(id) != region || !(id >> THR_REGION_BITS) ||
		    id >> THR_REGION_BITS > follower->pool->counters[THR_LAST_SEGMENT])
			continue;
		own = salvaged_get(salvage, id);
		follower->open[region] = own->segment.packed ? NULL : own;
	}
}

int journal_follow(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	struct follower follower = {
		.salvage = salvage,
		.pool = pool,
		.size = pool->journal.size,
		.blocks = thr_zalloc(pool->journal.size * sizeof(*follower.blocks)),
		.states = thr_zalloc(pool->journal.size),
		.last_snapshot = pool->counters[THR_LAST_SNAPSHOT],
	};
	unsigned int i;
	int r;

	for (i = 0; i < follower.size; i++) {
		follower.states[i] = read_block(&follower, i);
		if (follower.states[i] == BLOCK_BAD)
			*array_add(salvage->bad_journal) = i;
	}
	find_open(&follower);
	salvage->repair->volume_loses = salvage->lost_redirects;
	if (salvage->repair->no_tree) {
		note_gap(&follower);
		salvage->repair->journal_gaps--;
	}

	r = follow_records(&follower);
	retire(salvage, follower.retired);
	salvage->repair->volume_loses &= !!salvage->lost_redirects;
	salvage->last_snapshot = follower.last_snapshot;
	free(follower.blocks);
	free(follower.states);
	return r;
}

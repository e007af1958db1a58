// SPDX-License-Identifier: GPL-2.0-only
/*
 * What each journal operation does, and recovery, which does them again.
 */

#include "overlay.h"
#include "pool.h"

int thr_op_apply(struct thr_pool *pool, const struct thr_disk_op *op)
{
	u64 first = thr_op_arg(op, 0), second = thr_op_arg(op, 1);

	switch (op->type) {
	case THR_OP_SNAPSHOT:
	case THR_OP_DELETE:
	case THR_OP_RANK:
	case THR_OP_HOLD:
	case THR_OP_OVERLAY:
		pool->work.horizon = 0;
		pool->work.operations++;
		pool->seals.is_current = false;
		return thr_snapshot_apply(pool, op);
	case THR_OP_RETIRE:
		return thr_redirect_retire(pool, first);
	case THR_OP_RESTORED:
		pool->work.operations += first == U64_MAX;
		pool->seals.is_current = false;
		return thr_restore_advance(pool, first, second);
	case THR_OP_WITNESS:
	case THR_OP_SETTLE:
	case THR_OP_DISARM:
		return thr_witness_apply(pool, op);
	case THR_OP_HOLE:
		return thr_hole_set(pool, first, second);
	case THR_OP_SET:
		if (!thr_setting_valid(first, second))
			return thr_damage(pool, "the journal has a bad setting");
		WRITE_ONCE(pool->settings[first], second);
		pool->work.horizon = 0;
		if (first == THR_SET_COLD_RANKS)
			thr_tier_restart(pool);
		return 0;
	default:
		return thr_damage(pool, "the journal has unknown operation %u", op->type);
	}
}

int thr_entry_publish(struct thr_pool *pool, unsigned int region, const struct thr_entry *entry)
{
	int r;

	if (region == THR_REGION_REDIRECT)
		return thr_redirect_add(pool, entry);
	if (region == THR_REGION_OVERLAY)
		return thr_overlay_add(pool, entry);

	r = thr_index_add(pool, entry);
	if (r)
		return r;
	pool->counters[THR_CAPTURED]++;
	thr_cst_captured(pool, entry->chunk);
	thr_cmt_captured(pool, entry->chunk);
	return 0;
}

struct replay {
	struct thr_pool *pool;
	void *journal;
	unsigned int loaded;	/* blocks of it */
	unsigned int tail;	/* where the last whole record starts */
	unsigned int end;	/* and ends */
	bool pending;		/* it has a redirect or a restore */
};

static const struct thr_disk_journal *journal_block(struct replay *replay, unsigned int i)
{
	return replay->journal + (size_t)i * THR_BLOCK_SIZE;
}

static int load_up_to(struct replay *replay, unsigned int end)
{
	struct thr_pool *pool = replay->pool;
	struct thr_disk *disk = thr_home_disk(pool);
	unsigned int first = replay->loaded;

	end = min(round_up(end, 2 * THR_MAX_RECORD_BLOCKS), pool->journal.size);
	if (end <= first)
		return 0;
	replay->loaded = end;
	if (thr_disk_io(THR_READ, disk, (u64)(THR_JOURNAL_START + first) << THR_BLOCK_SHIFT,
			(end - first) << THR_BLOCK_SHIFT, (void *)journal_block(replay, first)))
		return thr_refuse(pool, -EIO, "cannot read the journal on %s", thr_disk_name(disk));
	return 0;
}

static bool block_is_current(struct replay *replay, unsigned int i)
{
	const struct thr_disk_journal *block = journal_block(replay, i);
	struct thr_pool *pool = replay->pool;

	return i < replay->loaded && le64_to_cpu(block->header.generation) == pool->generation &&
	       !thr_block_fault(block, pool->uuid, THR_KIND_JOURNAL,
				thr_address(pool->journal.home, THR_JOURNAL_START + i));
}

/* The length of the record at @start, or 0 unless all of it is there. */
static unsigned int record_length(struct replay *replay, unsigned int start)
{
	unsigned int blocks, i;

	if (!block_is_current(replay, start))
		return 0;
	blocks = le16_to_cpu(journal_block(replay, start)->blocks);
	for (i = start; i < start + blocks; i++)
		if (!block_is_current(replay, i) ||
		    le32_to_cpu(journal_block(replay, i)->start) != start)
			return 0;
	return blocks;
}

static int find_end(struct replay *replay, bool clean)
{
	struct thr_pool *pool = replay->pool;
	unsigned int blocks = 0, i;

	do {
		int r;

		replay->end += blocks;
		r = load_up_to(replay, clean ? replay->end + 2 * THR_MAX_RECORD_BLOCKS :
					       pool->journal.size);
		if (r)
			return r;
		blocks = record_length(replay, replay->end);
		if (blocks)
			replay->tail = replay->end;
	} while (blocks);

	/* No torn write does this, and it would pass for an empty journal. */
	if (!clean && memcmp(journal_block(replay, 0)->header.uuid, pool->uuid, sizeof(pool->uuid)))
		return thr_damage(pool, "the journal has been overwritten");

	/* A later record proves that this one was durable once, and not torn. */
	for (i = replay->end; i < replay->loaded; i++)
		if (block_is_current(replay, i) &&
		    le32_to_cpu(journal_block(replay, i)->start) > replay->end)
			return thr_damage(pool, "the journal is damaged at block %u", replay->end);
	return 0;
}

static int visit_ops(struct replay *replay,
		     int (*follow)(struct replay *, const struct thr_disk_op *, bool in_tail))
{
	unsigned int i;

	for (i = 0; i < replay->end; i++) {
		const struct thr_disk_journal *block = journal_block(replay, i);
		size_t bytes = le16_to_cpu(block->bytes), at, size;

		if (bytes > THR_BLOCK_SIZE - sizeof(*block))
			goto malformed;
		for (at = 0; at < bytes; at += size) {
			const struct thr_disk_op *op = (void *)(block->ops + at);
			int r;

			size = thr_op_size(op->type);
			if (size > bytes - at || size != le16_to_cpu(op->size))
				goto malformed;
			r = follow(replay, op, i >= replay->tail);
			if (r)
				return r;
		}
		cond_resched();
	}
	return 0;

malformed:
	return thr_damage(replay->pool, "block %u of the journal is malformed", i);
}

/* All extents are taken first, so that the replay's own metadata avoids them. */
static int claim_extent(struct replay *replay, const struct thr_disk_op *op, bool in_tail)
{
	u64 start = thr_op_arg(op, 1), blocks = thr_op_arg(op, 2);
	struct thr_pool *pool = replay->pool;

	if (op->type != THR_OP_SEGMENT || !blocks)
		return 0;
	if (blocks > THR_ZONE_BLOCKS || !thr_space_is_fast(pool, start, blocks))
		return thr_damage(pool, "the journal has a misplaced segment");
	return thr_space_claim(pool, start, blocks);
}

static int replay_segment(struct thr_pool *pool, const struct thr_disk_op *op)
{
	u64 id = thr_op_arg(op, 0);

	if (thr_segment_region(id) >= THR_REGIONS ||
	    id >> THR_REGION_BITS != pool->counters[THR_LAST_SEGMENT] + 1)
		return thr_damage(pool, "the journal opens segment %#llx out of turn", id);
	return thr_region_open(pool, id, thr_op_arg(op, 1), thr_op_arg(op, 2));
}

/* Did the data of an entry in the last record reach the disk? Returns 1 or 0. */
static int verify_slot(struct thr_pool *pool, unsigned int region, const struct thr_entry *entry)
{
	unsigned int sectors = thr_chunk_sectors(pool);
	u64 first = thr_chunks_to_sectors(pool, entry->chunk), sector;
	void *data = pool->work.batch.buffer;
	size_t size = thr_chunk_size(pool);
	struct thr_disk *disk;

	if (entry->csum == THR_CSUM_ZERO || entry->csum == THR_CSUM_LOST)
		return 1;
	thr_segment_place(pool, &pool->regions[region].open, thr_location_slot(entry->location),
			  &disk, &sector);
	if (thr_disk_io(THR_READ, disk, sector, sectors, data))
		return thr_refuse(pool, -EIO, "cannot read sector %llu of %s", sector,
				  thr_disk_name(disk));
	if (thr_checksum(data, size) == entry->csum)
		return 1;
	/* Keeping a master releases no write, and captures the chunk again. */
	if (region > THR_MAX_RANK || pool->seals.keeping)
		return 0;

	/* If the batch was never released, the master still has the chunk. */
	memset(data, 0, size);
	if (thr_disk_io(THR_READ, pool->config.master, first, thr_chunk_length(pool, entry->chunk),
			data))
		return thr_refuse(pool, -EIO, "cannot read sector %llu of the master", first);
	if (thr_checksum(data, size) == entry->csum)
		return thr_disk_io(THR_WRITE, disk, sector, sectors, data) ?: 1;

	/* It was released and has rotted since. The entry stays, so that reads fail. */
	thr_damage(pool, "the capture of chunk %llu is damaged", entry->chunk);
	return 1;
}

static bool span_is_possible(struct thr_pool *pool, unsigned int region, u64 span)
{
	if (region == THR_REGION_OVERLAY)
		return span && span <= pool->counters[THR_LAST_OVERLAY];
	return span >= pool->counters[THR_LAST_SPAN] && span <= pool->counters[THR_LAST_SNAPSHOT];
}

static int replay_append(struct thr_pool *pool, const struct thr_disk_op *op, bool in_tail)
{
	struct thr_entry entry = {
		.chunk = thr_op_arg(op, 0),
		.span = thr_op_arg(op, 1),
		.floor = thr_op_arg(op, 2),
		.keeper = thr_op_arg(op, 3),
		.csum = thr_op_arg(op, 4),
	};
	int r;

	if (op->region >= THR_REGIONS || entry.chunk >= thr_volume_chunks(pool) ||
	    !span_is_possible(pool, op->region, entry.span) ||
	    !thr_region_has_room(pool, op->region, thr_csum_has_data(pool, entry.csum)) ||
	    le32_to_cpu(op->slot) != pool->regions[op->region].open.slots)
		return thr_damage(pool, "the journal has an impossible entry for chunk %llu",
				  entry.chunk);

	r = thr_region_append(pool, op->region, &entry);
	if (r)
		return r;
	r = in_tail ? verify_slot(pool, op->region, &entry) : 1;
	if (r < 0)
		return r;
	if (r)
		return thr_entry_publish(pool, op->region, &entry);
	/* New data that did not arrive had not been flushed, and may be lost. */
	__set_bit(op->region, &pool->journal.dropped);
	return thr_slot_kill(pool, entry.location);
}

static int replay_op(struct replay *replay, const struct thr_disk_op *op, bool in_tail)
{
	if (op->type == THR_OP_SEGMENT)
		return replay_segment(replay->pool, op);
	if (op->type == THR_OP_APPEND)
		return replay_append(replay->pool, op, in_tail);
	return thr_op_is_for_witness(op) ? 0 : thr_op_apply(replay->pool, op);
}

static int preview_op(struct replay *replay, const struct thr_disk_op *op, bool in_tail)
{
	if ((op->type == THR_OP_APPEND && op->region == THR_REGION_REDIRECT) ||
	    (op->type == THR_OP_SNAPSHOT && thr_op_arg(op, 3)))
		replay->pending = true;
	return thr_op_is_for_witness(op) ? thr_op_apply(replay->pool, op) : 0;
}

/* The caller frees replay->journal either way. */
static int load_journal(struct replay *replay, bool clean)
{
	replay->journal = kvcalloc(replay->pool->journal.size, THR_BLOCK_SIZE, GFP_KERNEL);
	if (!replay->journal)
		return thr_refuse(replay->pool, -ENOMEM, "no memory to read the journal");
	return find_end(replay, clean);
}

int thr_journal_preview(struct thr_pool *pool, bool clean)
{
	struct replay replay = { .pool = pool };
	int r = load_journal(&replay, clean) ?: visit_ops(&replay, preview_op);

	kvfree(replay.journal);
	return r ?: replay.pending;
}

int thr_journal_replay(struct thr_pool *pool, bool clean)
{
	struct replay replay = { .pool = pool };
	int r = load_journal(&replay, clean) ?: visit_ops(&replay, claim_extent) ?:
		visit_ops(&replay, replay_op);

	kvfree(replay.journal);
	return r;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The journal holds what users did since the checkpoint, and starts over with
 * each. Background work is not in it: a crash undoes that, and it is done again.
 *
 * One record is written at a time, together with the data that it describes,
 * and followed by one flush. Only the last record can thus be incomplete, and
 * recovery checks its data. Blocks carry the generation, so records from before
 * a checkpoint never come back, and only a mend writes one twice within one.
 */

#include "pool.h"

#define OPS_ROOM	(THR_BLOCK_SIZE - sizeof(struct thr_disk_journal))
#define OPS_PER_BLOCK	((unsigned int)(OPS_ROOM / sizeof(struct thr_disk_op)))

static_assert(2 * THR_BATCH_ITEMS < (THR_MAX_RECORD_BLOCKS - 1) * OPS_PER_BLOCK);

static struct thr_disk_journal *record_block(struct thr_journal *journal, unsigned int i)
{
	return journal->record + (size_t)i * THR_BLOCK_SIZE;
}

static struct thr_disk_journal *begin_block(struct thr_journal *journal)
{
	return memset(record_block(journal, journal->blocks++), 0, THR_BLOCK_SIZE);
}

int thr_journal_prepare(struct thr_pool *pool, unsigned int ops)
{
	struct thr_journal *journal = &pool->journal;
	unsigned int blocks = DIV_ROUND_UP(ops, OPS_PER_BLOCK);
	int r = thr_pool_tend(pool);

	if (!r && journal->blocks + blocks > THR_MAX_RECORD_BLOCKS)
		r = thr_journal_sync(pool);
	/* One block is kept for the seal. */
	if (!r && journal->position + journal->blocks + blocks >= journal->size)
		r = thr_pool_checkpoint(pool);
	return r;
}

void thr_journal_add(struct thr_pool *pool, const struct thr_disk_op *op)
{
	struct thr_journal *journal = &pool->journal;
	unsigned int size = le16_to_cpu(op->size);
	struct thr_disk_journal *block;

	lockdep_assert_held(&pool->commit_lock);
	block = journal->blocks ? record_block(journal, journal->blocks - 1) : NULL;
	if (!block || le16_to_cpu(block->bytes) + size > OPS_ROOM)
		block = begin_block(journal);
	memcpy(block->ops + le16_to_cpu(block->bytes), op, size);
	block->bytes = cpu_to_le16(le16_to_cpu(block->bytes) + size);
	pool->dirty = true;
}

static int write_extents(struct thr_pool *pool, struct thr_extent *extents, unsigned int count)
{
	unsigned int i;

	for (i = 0; i < count; i++)
		__set_bit(thr_space_device(pool, extents[i].disk), &pool->journal.unflushed);
	return thr_disk_transfer(THR_WRITE, extents, count);
}

int thr_journal_defer(struct thr_pool *pool, struct thr_extent *extents, unsigned int count,
		      bool for_volume)
{
	int r;

	lockdep_assert_held(&pool->commit_lock);
	mutex_unlock(&pool->lock);
	r = write_extents(pool, extents, count);
	mutex_lock(&pool->lock);
	if (r)
		return thr_pool_fail(pool, r, "writing data");

	pool->journal.owed_blocks = pool->journal.blocks;
	pool->journal.owed_bytes = record_block(&pool->journal, pool->journal.blocks - 1)->bytes;
	WRITE_ONCE(pool->journal.owes_flush, true);
	if (for_volume)
		WRITE_ONCE(pool->journal.owes_volume, true);
	return 0;
}

static int flush_written(struct thr_pool *pool)
{
	struct thr_journal *journal = &pool->journal;
	unsigned int device, count = 0;

	for_each_set_bit(device, &journal->unflushed, THR_MAX_DEVICES)
		journal->flushes[count++].disk = pool->space.devices[device].disk;
	journal->unflushed = 0;
	return thr_disk_transfer(THR_FLUSH, journal->flushes, count);
}

static u64 next_address(struct thr_journal *journal)
{
	return thr_address(journal->home, THR_JOURNAL_START + journal->position);
}

static void finish_record(struct thr_pool *pool, void *record, unsigned int blocks)
{
	unsigned int i;

	for (i = 0; i < blocks; i++) {
		struct thr_disk_journal *block = record + (size_t)i * THR_BLOCK_SIZE;

		thr_block_stamp(pool, block, THR_KIND_JOURNAL, next_address(&pool->journal) + i);
		block->start = cpu_to_le32(pool->journal.position);
		block->blocks = cpu_to_le16(blocks);
		thr_block_seal(block);
	}
}

int thr_journal_commit(struct thr_pool *pool, struct thr_extent *extents, unsigned int count)
{
	struct thr_journal *journal = &pool->journal;
	int r;

	lockdep_assert_held(&pool->commit_lock);
	if (thr_pool_failed(pool))
		return -EIO;

	mutex_unlock(&pool->lock);
	finish_record(pool, journal->record, journal->blocks);
	extents[count] = (struct thr_extent){
		.disk = thr_home_disk(pool),
		.sector = thr_address_sector(next_address(journal)),
		.sectors = journal->blocks << THR_BLOCK_SHIFT,
		.data = journal->record,
	};
	r = write_extents(pool, extents, count + 1);
	if (!r)
		r = flush_written(pool);
	mutex_lock(&pool->lock);
	if (r)
		return thr_pool_fail(pool, r, "writing the journal");

	journal->unsealed = !!record_block(journal, 0)->bytes;
	journal->position += journal->blocks;
	journal->blocks = 0;
	thr_journal_owes_nothing(journal);
	return 0;
}

int thr_journal_sync(struct thr_pool *pool)
{
	struct thr_extent extent;

	return pool->journal.blocks ? thr_journal_commit(pool, &extent, 0) : 0;
}

int thr_journal_seal(struct thr_pool *pool)
{
	int r = thr_journal_sync(pool);

	if (r || !pool->journal.unsealed)
		return r;
	begin_block(&pool->journal);
	return thr_journal_sync(pool);
}

int thr_journal_touch(struct thr_pool *pool)
{
	int r = thr_journal_prepare(pool, 1);

	if (!r && !pool->journal.blocks)
		begin_block(&pool->journal);
	return r ?: thr_journal_sync(pool);
}

static int write_blocks(struct thr_disk *disk, u64 address, unsigned int blocks, void *data)
{
	return thr_disk_io(THR_WRITE, disk, thr_address_sector(address), blocks << THR_BLOCK_SHIFT,
			   data) ?: thr_disk_flush(disk);
}

int thr_journal_mend(struct thr_pool *pool, struct thr_disk *home)
{
	struct thr_journal *journal = &pool->journal;
	unsigned int blocks = journal->owed_blocks;
	u64 start = next_address(journal);
	int r;

	if (journal->position >= journal->size)
		return 0;
	mutex_unlock(&pool->lock);
	finish_record(pool, memset(pool->block, 0, THR_BLOCK_SIZE), 1);
	r = write_blocks(home, start, 1, pool->block);
	if (!r && journal->owes_flush) {
		record_block(journal, blocks - 1)->bytes = journal->owed_bytes;
		finish_record(pool, journal->record, blocks);
		/* The first block last, or it might be joined with those of the failed attempt. */
		if (blocks > 1)
			r = write_blocks(home, start + 1, blocks - 1, record_block(journal, 1));
		r = r ?: write_blocks(home, start, 1, journal->record);
	}
	mutex_lock(&pool->lock);
	return r;
}

int thr_journal_perform(struct thr_pool *pool, const struct thr_disk_op *op)
{
	/* In a record of its own, so that it cannot outlive a write that it followed. */
	int r = thr_journal_sync(pool) ?: thr_journal_prepare(pool, 1);
	unsigned int position = pool->journal.position;

	if (r)
		return r;
	thr_journal_add(pool, op);
	r = thr_journal_sync(pool) ?: thr_op_apply(pool, op) ?: thr_cmt_update(pool);

	/* The snapshot may be on disk after all, and then every chunk owes it a capture. */
	if (r && op->type == THR_OP_SNAPSHOT) {
		thr_cmt_stop_writes(pool);
		pool->journal.position = position;
		pool->journal.has_unknown_work |= !!thr_op_arg(op, 3);
	}
	return thr_pool_fail(pool, r, "following the journal");
}

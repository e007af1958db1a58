// SPDX-License-Identifier: GPL-2.0-only
/*
 * Whatever mounts or checks a file system writes its superblock. So the pool keeps
 * the checksums of such blocks, and an activation that finds others knows that the
 * master was written without it.
 *
 * A write to one goes: old and new sums durable, master written, master flushed,
 * all under commit_lock. After a crash, only the last one in the journal can be
 * half done, and each of its sectors then has one of two sums.
 *
 * They are armed only while the pool holds something that a change would spoil.
 */

#include "master.h"

#define ALIGNMENT	(1U << (20 - THR_SECTOR_SHIFT))

/* The head of the disk, and of its usual first partition or logical volume. */
static const u64 fixed[] = { 0, ALIGNMENT >> THR_BLOCK_SHIFT };

#define LEARNED_WITNESSES (THR_MAX_WITNESSES - THR_GIVEN_WITNESSES - ARRAY_SIZE(fixed))

static struct thr_witness *begin(struct thr_pool *pool)
{
	return pool->witnesses.list;
}

static struct thr_witness *end_of(struct thr_pool *pool)
{
	return pool->witnesses.list + pool->witnesses.count;
}

static bool is_inside(struct thr_pool *pool, u64 block)
{
	return block < pool->sectors >> THR_BLOCK_SHIFT;
}

static struct thr_witness *find(struct thr_pool *pool, u64 block)
{
	struct thr_witness *witness;

	for (witness = begin(pool); witness < end_of(pool); witness++)
		if (witness->block == block)
			return witness;
	return NULL;
}

static bool is_being_written(struct thr_pool *pool, const struct thr_witness *witness)
{
	const struct thr_disk_op *op = &pool->witnesses.write.op;

	return op->type && thr_op_arg(op, 0) == witness->block;
}

bool thr_witnesses_load(struct thr_pool *pool, const struct thr_disk_witness *disk)
{
	struct thr_witnesses *all = &pool->witnesses;

	memset(all, 0, sizeof(*all));
	for (; all->count < THR_MAX_WITNESSES && disk->block; disk++) {
		struct thr_witness witness = {
			.block = le64_to_cpu(disk->block) & (BIT_ULL(THR_ORIGIN_SHIFT) - 1),
			.origin = le64_to_cpu(disk->block) >> THR_ORIGIN_SHIFT,
			.sum = le32_to_cpu(disk->sum),
		};

		if (!witness.origin || !is_inside(pool, witness.block) || find(pool, witness.block))
			return false;
		all->list[all->count++] = witness;
	}
	return true;
}

void thr_witnesses_store(struct thr_pool *pool, struct thr_disk_witness *disk)
{
	struct thr_witness *witness;

	/* Only a repair takes a checkpoint with a write half done. */
	for (witness = begin(pool); witness < end_of(pool); witness++)
		*disk++ = (struct thr_disk_witness){
			.block = cpu_to_le64((u64)witness->origin << THR_ORIGIN_SHIFT |
					     witness->block),
			.sum = cpu_to_le32(is_being_written(pool, witness) ? 0 : witness->sum),
		};
}

u64 thr_witness_first(struct thr_pool *pool, u64 start, u64 end)
{
	struct thr_witness *witness;

	for (witness = begin(pool); witness < end_of(pool); witness++) {
		u64 sector = witness->block << THR_BLOCK_SHIFT;

		if (witness->sum && sector < end && sector + THR_BLOCK_SECTORS > start)
			end = max(sector, start);
	}
	return end;
}

u64 thr_witness_next(struct thr_pool *pool, u64 start, u64 end)
{
	spin_lock(&pool->map_lock);
	end = thr_witness_first(pool, start, end);
	spin_unlock(&pool->map_lock);
	return end;
}

static bool has(const u64 *blocks, unsigned int count, u64 block)
{
	while (count--)
		if (blocks[count] == block)
			return true;
	return false;
}

/* Partitions, logical volumes and LUKS start at a whole MiB, and a mount writes there early. */
void thr_witness_hint(struct thr_pool *pool, u64 sector, unsigned int sectors)
{
	struct thr_witnesses *all = &pool->witnesses;
	u64 block = sector >> THR_BLOCK_SHIFT;

	if ((sector & (ALIGNMENT - 1)) + sectors > THR_BLOCK_SECTORS)
		return;
	spin_lock(&pool->map_lock);
	if (all->nr_hints < THR_HINTS && !has(all->hints, all->nr_hints, block))
		all->hints[all->nr_hints++] = block;
	spin_unlock(&pool->map_lock);
}

static void sum_sectors(__le32 *sums, const void *data, unsigned int sectors)
{
	for (; sectors--; data += BIT(THR_SECTOR_SHIFT))
		*sums++ = cpu_to_le32(xxh64(data, BIT(THR_SECTOR_SHIFT), 0));
}

static u32 sum_of(const __le32 *sums)
{
	return (u32)xxh64(sums, THR_BLOCK_SECTORS * sizeof(*sums), 0) ?: 1;
}

/* No @sums disarm it. */
static void arm(struct thr_pool *pool, struct thr_witness *witness, const __le32 *sums)
{
	spin_lock(&pool->map_lock);
	witness->sum = sums ? sum_of(sums) : 0;
	spin_unlock(&pool->map_lock);
	if (sums)
		memcpy(witness->sectors, sums, sizeof(witness->sectors));
}

static int read_sums(struct thr_pool *pool, const struct thr_witness *witness, __le32 *sums)
{
	int r = thr_disk_io(THR_READ, pool->config.master, witness->block << THR_BLOCK_SHIFT,
			    THR_BLOCK_SECTORS, pool->block);

	if (!r)
		sum_sectors(sums, pool->block, THR_BLOCK_SECTORS);
	return r;
}

void thr_witnesses_disarm(struct thr_pool *pool)
{
	struct thr_witness *witness;

	pool->witnesses.write.op.type = 0;
	for (witness = begin(pool); witness < end_of(pool); witness++)
		arm(pool, witness, NULL);
}

int thr_witness_apply(struct thr_pool *pool, const struct thr_disk_op *op)
{
	struct thr_disk_op_witness *write = &pool->witnesses.write;
	struct thr_witness *witness = find(pool, thr_op_arg(op, 0));

	if (op->type == THR_OP_DISARM && thr_op_arg(op, 0) == U64_MAX) {
		thr_witnesses_disarm(pool);
		return 0;
	}
	if (!witness)
		return thr_damage(pool, "the journal has a witness that the superblock lacks");

	write->op.type = 0;
	if (op->type == THR_OP_DISARM)
		arm(pool, witness, NULL);
	if (op->type == THR_OP_WITNESS) {
		__le32 sums[THR_BLOCK_SECTORS];

		memcpy(write, op, sizeof(*write));
		memcpy(sums, write->new, sizeof(sums));
		arm(pool, witness, sums);
	}
	return 0;
}

static int write_durably(struct thr_pool *pool, u64 sector, unsigned int sectors, void *data)
{
	int r;

	mutex_unlock(&pool->lock);
	r = thr_disk_io(THR_WRITE, pool->config.master, sector, sectors, data) ?:
	    thr_disk_flush(pool->config.master);
	mutex_lock(&pool->lock);
	return r;
}

static int write_armed(struct thr_pool *pool, struct thr_witness *witness, u64 sector,
		       unsigned int sectors, void *data)
{
	struct thr_disk_op_witness write = { thr_op(THR_OP_WITNESS, witness->block, 0) };
	__le32 sums[THR_BLOCK_SECTORS];
	struct thr_disk_op op;
	int r;

	memcpy(sums, witness->sectors, sizeof(sums));
	sum_sectors(sums + sector % THR_BLOCK_SECTORS, data, sectors);
	memcpy(write.old, witness->sectors, sizeof(sums));
	memcpy(write.new, sums, sizeof(sums));
	r = thr_journal_perform(pool, &write.op);
	if (r)
		return r;

	r = write_durably(pool, sector, sectors, data);
	if (r) {
		/* Nobody knows what it holds now, and the next snapshot reads it again. */
		op = thr_op(THR_OP_DISARM, witness->block, 0);
		thr_journal_perform(pool, &op);
		return r;
	}

	/* With the next record. Until then, a master from before this write would pass. */
	op = thr_op(THR_OP_SETTLE, witness->block, 0);
	thr_witness_apply(pool, &op);
	if (!thr_journal_prepare(pool, 1))
		thr_journal_add(pool, &op);
	return 0;
}

int thr_witness_write(struct thr_pool *pool, u64 sector, unsigned int sectors, void *data)
{
	struct thr_witness *witness;
	int r;

	thr_pool_lock_all(pool);
	witness = find(pool, sector >> THR_BLOCK_SHIFT);
	if (witness && witness->sum)
		r = write_armed(pool, witness, sector, sectors, data);
	else
		r = write_durably(pool, sector, sectors, data);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_master_write(struct thr_pool *pool, u64 sector, unsigned int sectors, void *data)
{
	u64 end = sector + sectors, next;
	int r = 0;

	for (; !r && sector < end; data += (next - sector) << THR_SECTOR_SHIFT, sector = next) {
		next = thr_witness_next(pool, sector, end);
		if (next > sector) {
			r = thr_disk_io(THR_WRITE, pool->config.master, sector, next - sector,
					data);
		} else {
			next = min(round_up(sector + 1, THR_BLOCK_SECTORS), end);
			r = thr_witness_write(pool, sector, next - sector, data);
		}
	}
	return r;
}

unsigned int thr_witnesses_armed(struct thr_pool *pool)
{
	struct thr_witness *witness;
	unsigned int armed = 0;

	for (witness = begin(pool); witness < end_of(pool); witness++)
		armed += !!witness->sum;
	return armed;
}

static bool matches(struct thr_pool *pool, const struct thr_witness *witness, const __le32 *sums)
{
	const struct thr_disk_op_witness *write = &pool->witnesses.write;
	unsigned int i;

	if (!is_being_written(pool, witness))
		return sum_of(sums) == witness->sum;
	for (i = 0; i < THR_BLOCK_SECTORS; i++)
		if (sums[i] != write->old[i] && sums[i] != write->new[i])
			return false;
	return true;
}

bool thr_witnesses_differ(struct thr_pool *pool)
{
	const char *master = thr_disk_name(pool->config.master);
	__le32 sums[THR_BLOCK_SECTORS];
	struct thr_witness *witness;
	bool differ = false;

	for (witness = begin(pool); witness < end_of(pool); witness++) {
		u64 sector = witness->block << THR_BLOCK_SHIFT;

		if (!witness->sum)
			continue;
		if (read_sums(pool, witness, sums)) {
			/* A bad sector must not lock the snapshots away. */
			thr_log(pool->config.name, "cannot read sector %llu of the master %s",
				sector, master);
			arm(pool, witness, NULL);
		} else if (matches(pool, witness, sums)) {
			arm(pool, witness, sums);
		} else {
			thr_log(pool->config.name, "the block at sector %llu of %s has changed",
				sector, master);
			differ = true;
		}
	}
	pool->witnesses.write.op.type = 0;
	return differ;
}

static void remove_witness(struct thr_pool *pool, struct thr_witness *witness)
{
	struct thr_witnesses *all = &pool->witnesses;

	spin_lock(&pool->map_lock);
	memmove(witness, witness + 1, (all->list + --all->count - witness) * sizeof(*witness));
	spin_unlock(&pool->map_lock);
}

/* Of those learned, the oldest without one of @hints makes room. */
static void limit_learned(struct thr_pool *pool, const u64 *hints, unsigned int nr_hints)
{
	struct thr_witness *witness, *oldest = NULL;
	unsigned int learned = 0;

	for (witness = begin(pool); witness < end_of(pool); witness++) {
		if (witness->origin != THR_ORIGIN_LEARNED)
			continue;
		learned++;
		if (!oldest && !has(hints, nr_hints, witness->block))
			oldest = witness;
	}
	if (learned >= LEARNED_WITNESSES)
		remove_witness(pool, oldest);
}

/* Returns whether the list has changed. */
static bool add(struct thr_pool *pool, u64 block, enum thr_origin origin)
{
	struct thr_witnesses *all = &pool->witnesses;
	struct thr_witness *witness = find(pool, block);

	if (witness ? witness->origin >= origin :
		      !is_inside(pool, block) || all->count == THR_MAX_WITNESSES)
		return false;
	spin_lock(&pool->map_lock);
	if (witness)
		witness->origin = origin;
	else
		all->list[all->count++] = (struct thr_witness){ block, origin };
	spin_unlock(&pool->map_lock);
	return true;
}

static bool learn(struct thr_pool *pool)
{
	unsigned int nr_hints, i;
	bool changed = false;
	u64 hints[THR_HINTS];

	spin_lock(&pool->map_lock);
	nr_hints = pool->witnesses.nr_hints;
	memcpy(hints, pool->witnesses.hints, sizeof(hints));
	spin_unlock(&pool->map_lock);

	for (i = 0; i < ARRAY_SIZE(fixed); i++)
		changed |= add(pool, fixed[i], THR_ORIGIN_FIXED);
	for (i = 0; i < nr_hints; i++) {
		if (find(pool, hints[i]) || !is_inside(pool, hints[i]))
			continue;
		limit_learned(pool, hints, nr_hints);
		changed |= add(pool, hints[i], THR_ORIGIN_LEARNED);
	}
	return changed;
}

/* The cleaner does not wait for snapshots, and may have seen this block unarmed. */
static bool is_being_cleaned(struct thr_pool *pool, const struct thr_witness *witness)
{
	const struct thr_batch *batch = pool->witnesses.cleaning;
	u64 sector = witness->block << THR_BLOCK_SHIFT;
	unsigned int i = batch ? thr_batch_search(batch, thr_chunk_of(pool, sector)) : 0;

	return batch && i < batch->count &&
	       batch->items[i].entry.chunk <= thr_chunk_of(pool, sector + THR_BLOCK_SECTORS - 1);
}

static bool holds_anything(struct thr_pool *pool)
{
	return pool->counters[THR_SNAPSHOTS] || !thr_master_is_complete(pool);
}

bool thr_witnesses_renew(struct thr_pool *pool, bool force)
{
	__le32 sums[THR_BLOCK_SECTORS];
	struct thr_witness *witness;
	bool changed;

	if (pool->config.no_master)
		return false;
	changed = learn(pool);
	if (!force && !holds_anything(pool))
		return changed;
	for (witness = begin(pool); witness < end_of(pool); witness++) {
		if (witness->sum || is_being_cleaned(pool, witness) ||
		    read_sums(pool, witness, sums))
			continue;
		arm(pool, witness, sums);
		pool->features |= BIT(THR_FEATURE_WITNESSES);
		changed = true;
	}
	return changed;
}

int thr_witnesses_commit(struct thr_pool *pool, bool changed)
{
	int r = changed ? thr_pool_checkpoint(pool) : 0;

	/* The disks may still have a witness that memory has dropped. */
	if (r)
		thr_cmt_stop_writes(pool);
	return r;
}

static int watch(struct thr_pool *pool, const u64 *blocks, unsigned int count)
{
	struct thr_witnesses *all = &pool->witnesses;
	bool changed = false;
	unsigned int i;

	for (i = all->count; i--;) {
		if (all->list[i].origin != THR_ORIGIN_GIVEN ||
		    has(blocks, count, all->list[i].block))
			continue;
		remove_witness(pool, &all->list[i]);
		changed = true;
	}
	for (i = 0; i < count; i++)
		changed |= add(pool, blocks[i], THR_ORIGIN_GIVEN);
	changed |= thr_witnesses_renew(pool, false);
	return thr_witnesses_commit(pool, changed);
}

int thr_witnesses_watch(struct thr_pool *pool, const u64 *sectors, unsigned int count)
{
	u64 blocks[THR_GIVEN_WITNESSES];
	unsigned int i;
	int r;

	for (i = 0; i < count; i++) {
		if (sectors[i] >= pool->sectors)
			return thr_refuse(pool, -EINVAL, "sector %llu is past the volume's end",
					  sectors[i]);
		blocks[i] = sectors[i] >> THR_BLOCK_SHIFT;
	}
	thr_pool_lock_all(pool);
	if (thr_pool_failed(pool))
		r = thr_refuse(pool, -EIO, "the pool has failed");
	else
		r = thr_master_flush(pool) ?: watch(pool, blocks, count);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_witness_step(struct thr_pool *pool)
{
	struct thr_disk_op op = thr_op(THR_OP_DISARM, U64_MAX, 0);

	if (holds_anything(pool) || !thr_witnesses_armed(pool))
		return 0;
	return thr_journal_perform(pool, &op) ?: 1;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * A pool's life: examining, opening, pausing and failing.
 */

#include "master.h"
#include "super.h"

struct thr_pool *thr_pool_create(const struct thr_config *config)
{
	struct thr_pool *pool = kvzalloc(sizeof(*pool), GFP_KERNEL);

	if (!pool)
		return ERR_PTR(-ENOMEM);
	pool->config = *config;
	mutex_init(&pool->work_lock);
	mutex_init(&pool->commit_lock);
	mutex_init(&pool->lock);
	spin_lock_init(&pool->map_lock);
	INIT_LIST_HEAD(&pool->writers);
	INIT_LIST_HEAD(&pool->space.dirty);
	thr_row_init(pool);
	pool->space.unit = thr_chunks_to_blocks(pool, 1);

	pool->block = kmalloc(THR_BLOCK_SIZE, GFP_KERNEL);
	pool->journal.record = kvcalloc(THR_MAX_RECORD_BLOCKS, THR_BLOCK_SIZE, GFP_KERNEL);
	pool->index = thr_index_create(&config->windows);
	if (pool->block && pool->journal.record && pool->index &&
	    !thr_batch_init(&pool->work.batch, config->chunk_shift, THR_BATCH_SECTORS))
		return pool;
	thr_pool_destroy(pool);
	return ERR_PTR(-ENOMEM);
}

void thr_pool_destroy(struct thr_pool *pool)
{
	thr_row_destroy(pool);
	thr_cmt_shrink(pool, ULONG_MAX);
	thr_cst_shrink(pool, ULONG_MAX);
	thr_unpack_shrink(pool, ULONG_MAX);
	thr_space_reset(pool);
	thr_batch_destroy(&pool->work.batch);
	thr_index_destroy(pool->index);
	kvfree(pool->journal.record);
	kfree(pool->block);
	mutex_destroy(&pool->lock);
	mutex_destroy(&pool->commit_lock);
	mutex_destroy(&pool->work_lock);
	kvfree(pool);
}

int thr_pool_fail(struct thr_pool *pool, int error, const char *doing)
{
	if (error && !thr_pool_failed(pool)) {
		thr_log(pool->config.name, "the pool has failed: error %d while %s", error, doing);
		WRITE_ONCE(pool->failed, true);
	}
	/* Not the cause's own number, which callers might take for an answer. */
	return error ? -EIO : 0;
}

int thr_pool_examine(struct thr_pool *pool, struct thr_pool *live)
{
	int r;

	pool->reloading = live;
	if (!live) {
		r = thr_super_load(pool);
		if (r || !pool->generation)
			return r;
		thr_pool_lock_all(pool);
		r = thr_master_judge(pool);
		thr_pool_unlock_all(pool);
		return min(r, 0);
	}

	/* No checkpoint may rewrite the superblocks under this. */
	mutex_lock(&live->commit_lock);
	r = thr_super_load(pool);
	mutex_unlock(&live->commit_lock);
	return r;
}

void thr_pool_reset_tables(struct thr_pool *pool)
{
	thr_space_reset(pool);
	memset(pool->regions, 0, sizeof(pool->regions));
	thr_holes_reset(pool);
	pool->counters[THR_SNAPSHOTS] = 0;
	pool->counters[THR_RUN_BLOCKS] = 0;
	pool->counters[THR_RUN_ENTRIES] = 0;
	pool->counters[THR_PACKED_SLOTS] = 0;
	pool->counters[THR_PACKED_BYTES] = 0;
}

/* Forgets all that the pool holds. Only a superblock is needed to record it. */
static void wipe(struct thr_pool *pool)
{
	thr_pool_reset_tables(pool);
	thr_witnesses_disarm(pool);
	thr_seals_reset(pool);
	pool->row.nr_restores = 0;
	pool->clean = false;
}

static int load_tables(struct thr_pool *pool)
{
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < THR_REGIONS; i++)
		r = thr_region_load(pool, i, pool->regions[i].open.id);
	return r ?: thr_index_load(pool) ?: thr_row_load(pool) ?: thr_holes_load(pool);
}

static int recover(struct thr_pool *pool, enum thr_verdict verdict)
{
	unsigned int i;

	/* What was just read may be in a disk's cache only, and so may be what is read next. */
	for (i = 0; i < pool->config.nr_disks; i++)
		if (!test_bit(i, &pool->config.cold) && thr_disk_flush(pool->config.disks[i]))
			return thr_refuse(pool, -EIO, "cannot flush %s",
					  thr_disk_name(pool->config.disks[i]));
	if (thr_master_flush(pool))
		return -EIO;

	if (verdict == THR_VERDICT_FORGET)
		pool->counters[THR_ABANDONED] = max(pool->counters[THR_ABANDONED] + 1,
						    pool->config.abandoned);
	if (verdict == THR_VERDICT_FORGET || verdict == THR_VERDICT_DROP) {
		thr_log(pool->config.name, "dropping all snapshots");
		/* The journal is not read, and may have given out this many ids. */
		pool->counters[THR_LAST_SNAPSHOT] += pool->journal.size;
		pool->counters[THR_OUTAGES] = max(pool->counters[THR_OUTAGES],
						  pool->config.outages);
		wipe(pool);
		if (thr_super_write(pool))
			return thr_refuse(pool, -EIO, "cannot write the superblock");
		thr_space_committed(pool);
		return 0;
	}
	return load_tables(pool) ?: thr_journal_replay(pool, pool->clean) ?:
	       thr_master_follow(pool, verdict);
}

static int load(struct thr_pool *pool)
{
	int r = thr_super_load(pool);
	unsigned int i;

	if (r)
		return r;
	for_each_set_bit(i, &pool->config.leaving, THR_MAX_DEVICES)
		pool->space.devices[i].flags |= THR_DEVICE_LEAVING;
	if (!pool->generation && pool->config.returning)
		return thr_refuse(pool, -ENODEV, "the pool has been wiped");
	if (!pool->generation) {
		r = thr_super_format(pool);
		return r ? thr_refuse(pool, r, "cannot format the pool") : 0;
	}
	r = thr_master_judge(pool);
	return r < 0 ? r : recover(pool, r);
}

/* A pending last partial chunk is padded with zeroes, which must not reach the new sectors. */
static int grow_volume(struct thr_pool *pool)
{
	u64 last = thr_volume_chunks(pool) - 1, sectors = pool->sectors;
	int r = 1;

	while (r > 0 && thr_chunk_length(pool, last) < thr_chunk_sectors(pool) &&
	       !thr_read_is_direct(pool, pool->sectors - 1, 1))
		r = thr_clean_step(pool, &pool->work.batch);
	if (r < 0)
		return r;

	thr_pool_lock_all(pool);
	pool->sectors = pool->config.sectors;
	r = thr_reseal_grown(pool, sectors) ?: thr_pool_checkpoint(pool);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_pool_open(struct thr_pool *pool)
{
	int r;

	thr_pool_lock_all(pool);
	r = load(pool);
	pool->opened = pool->generation;
	pool->clean = false;
	/* Recovery may have rewritten a capture on any device. */
	pool->journal.unflushed = GENMASK(THR_MAX_DEVICES - 1, 0);
	r = r ?: thr_members_extend(pool) ?: thr_cmt_update(pool);
	if (!r && !pool->config.returning)
		thr_witnesses_renew(pool, false);
	r = r ?: thr_pool_checkpoint(pool);
	thr_pool_unlock_all(pool);

	/* Until it is finished, snapshots are right or fail too, and that needs no room. */
	if (!r && pool->seals.keeping && !pool->config.read_only)
		r = thr_keep_finish(pool);
	if (!r && pool->config.sectors > pool->sectors)
		r = grow_volume(pool);
	return r;
}

int thr_pool_pause(struct thr_pool *pool)
{
	int r;

	mutex_lock(&pool->work_lock);
	thr_pool_lock_all(pool);
	/* A master that cannot be read leaves the pool as after a crash, and no worse. */
	pool->clean = !thr_pool_failed(pool) && !thr_disk_flush(pool->config.master) &&
		      !thr_fingerprint(pool, &pool->fingerprint);
	if (pool->clean)
		thr_witnesses_renew(pool, false);
	r = thr_pool_checkpoint(pool);
	thr_pool_unlock_all(pool);
	mutex_unlock(&pool->work_lock);
	return r;
}

int thr_pool_resume(struct thr_pool *pool)
{
	int r = 0;

	thr_pool_lock_all(pool);
	if (pool->clean) {
		pool->clean = false;
		r = thr_pool_checkpoint(pool);
	}
	/* The disks may go on saying that the master is at rest, so it has to be. */
	if (r)
		thr_cmt_stop_writes(pool);
	thr_pool_unlock_all(pool);
	return r;
}

static int give_up(struct thr_pool *pool)
{
	int r;

	if (!thr_pool_failed(pool))
		return thr_refuse(pool, -EINVAL,
				  "the pool has not failed; delete snapshots instead");
	if (!thr_master_is_complete(pool))
		return thr_refuse(pool, -EBUSY, "cannot abandon the pool: redirects remain in it");

	if (pool->counters[THR_HOLES])
		thr_log(pool->config.name, "%llu lost chunks will read as what the master has",
			pool->counters[THR_HOLES]);
	/* On disk first, since writes pass as soon as the CMT is empty. */
	wipe(pool);
	pool->counters[THR_ABANDONED]++;
	r = thr_super_write(pool);

	thr_cmt_clear(pool);
	thr_journal_owes_nothing(&pool->journal);
	/* Nothing in the journal is worth mending any more. */
	pool->journal.position = pool->journal.size;
	return r ? 1 : 0;
}

int thr_pool_abandon(struct thr_pool *pool)
{
	int r;

	thr_pool_lock_all(pool);
	r = give_up(pool);
	thr_pool_unlock_all(pool);
	return r;
}

static u64 cache_bytes(struct thr_pool *pool)
{
	return thr_cmt_pieces(pool) * (u64)sizeof(struct thr_piece) +
	       pool->cst.count * (u64)THR_CST_PAGE_SIZE + pool->packed.count * (u64)THR_BLOCK_SIZE;
}

u64 thr_pool_memory(struct thr_pool *pool)
{
	/* The slabs that redirects and zones come from. */
	const u64 redirect = 96, zone = 128;

	return sizeof(*pool) + (u64)(THR_MAX_RECORD_BLOCKS + 1) * THR_BLOCK_SIZE +
	       pool->work.batch.memory + thr_index_memory(pool->index) + cache_bytes(pool) +
	       pool->row.count * redirect + pool->space.nr_zones * zone;
}

unsigned long thr_pool_cached(struct thr_pool *pool)
{
	unsigned long kib;

	if (!mutex_trylock(&pool->lock))
		return 0;
	kib = cache_bytes(pool) / 1024;
	mutex_unlock(&pool->lock);
	return kib;
}

unsigned long thr_pool_shrink(struct thr_pool *pool, unsigned long kib)
{
	const unsigned long block = THR_BLOCK_SIZE / 1024, page = THR_CST_PAGE_SIZE / 1024;
	const unsigned long per_kib = 1024 / sizeof(struct thr_piece);
	unsigned long freed;

	if (!mutex_trylock(&pool->lock))
		return 0;
	freed = thr_unpack_shrink(pool, kib / block) * block;
	freed += thr_cst_shrink(pool, (kib - freed) / page) * page;
	freed += thr_cmt_shrink(pool, min(kib - freed, ULONG_MAX / per_kib) * per_kib) / per_kib;
	mutex_unlock(&pool->lock);
	return freed;
}

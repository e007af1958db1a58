// SPDX-License-Identifier: GPL-2.0-only
/*
 * A failed pool is never used again. If its master is complete, the volume can do
 * without it, and keeps a trail of what it overwrites. When the disks are back, a
 * fresh pool is opened on them as after a crash, and each chunk of the trail that
 * owed a capture gets one that says that it is lost.
 *
 * The count of outages and the witnesses are renewed last. So a crash at any point
 * before leaves a pool that can tell that its master has changed.
 */

#include "bypass.h"
#include "cow.h"
#include "master.h"

/* Each pass over the trail leaves only what was written during it. */
#define MAX_PASSES 16

void thr_trail_init(struct thr_trail *trail, u64 chunks, size_t bytes)
{
	for (trail->shift = 0;; trail->shift++) {
		u64 count = ((chunks - 1) >> trail->shift) + 1;

		trail->count = count;
		if (count <= THR_TRAIL_LEAST_BITS)
			break;
		trail->bits = count / BITS_PER_BYTE > bytes ? NULL :
			      kvcalloc(BITS_TO_LONGS(count), sizeof(long),
				       GFP_KERNEL | __GFP_NORETRY | __GFP_NOWARN);
		if (trail->bits)
			return;
	}
	trail->bits = trail->least;
	bitmap_zero(trail->least, THR_TRAIL_LEAST_BITS);
}

void thr_trail_destroy(struct thr_trail *trail)
{
	if (trail->bits != trail->least)
		kvfree(trail->bits);
	trail->bits = NULL;
}

void thr_trail_mark(struct thr_trail *trail, u64 first, u64 last)
{
	unsigned long bit;

	for (bit = first >> trail->shift; bit <= last >> trail->shift; bit++)
		if (!test_bit(bit, trail->bits))
			set_bit(bit, trail->bits);
}

bool thr_devices_answer(struct thr_pool *pool, bool cold, void *block)
{
	unsigned int i;

	for (i = 0; i < THR_MAX_DEVICES; i++) {
		const struct thr_device *device = &pool->space.devices[i];
		bool needed;

		mutex_lock(&pool->lock);
		needed = device->serial && (cold || !(device->flags & THR_DEVICE_COLD)) &&
			 (device->used_blocks || !device->flags || i == pool->journal.home);
		mutex_unlock(&pool->lock);
		if (needed && (!device->disk ||
			       thr_disk_io(THR_READ, device->disk, 0, THR_BLOCK_SECTORS, block)))
			return false;
	}
	return true;
}

void thr_pool_probe(struct thr_pool *pool, void *block)
{
	if (!thr_pool_is_dispensable(pool) || thr_pool_failed(pool) ||
	    thr_devices_answer(pool, false, block))
		return;
	/* Not in the middle of a change. */
	thr_pool_lock_all(pool);
	thr_pool_fail(pool, -EIO, "reading from a device that has gone");
	thr_pool_unlock_all(pool);
}

bool thr_bypass_is_possible(struct thr_pool *failed)
{
	bool possible;

	thr_pool_lock_all(failed);
	possible = thr_master_is_complete(failed) && !failed->counters[THR_HOLES] &&
		   !failed->journal.owes_volume && !failed->journal.has_unknown_work;
	thr_pool_unlock_all(failed);
	return possible;
}

void thr_bypass_begin(struct thr_pool *failed, struct thr_trail *trail)
{
	thr_pool_lock_all(failed);
	thr_witnesses_disarm(failed);
	spin_lock(&failed->map_lock);
	failed->trail = trail;
	spin_unlock(&failed->map_lock);
	thr_cmt_clear(failed);
	thr_pool_unlock_all(failed);
}

int thr_bypass_check(struct thr_pool *failed, struct thr_pool *fresh)
{
	/* A checkpoint that failed may have been taken after all. */
	if (!memcmp(fresh->uuid, failed->uuid, sizeof(failed->uuid)) &&
	    fresh->generation - failed->generation <= 1)
		return 0;
	return thr_refuse(fresh, -ESTALE, "the pool is another one, or has been used elsewhere");
}

int thr_bypass_hand_over(struct thr_pool *failed, struct thr_pool *fresh)
{
	int r = thr_bypass_check(failed, fresh);
	unsigned int i;

	if (r)
		return r;
	thr_pool_lock_all(failed);
	/* What is left in the cache must not land once the space has another use. */
	for (i = 0; i < failed->space.end; i++) {
		struct thr_device *device = &failed->space.devices[i];

		if (device->disk && !(device->flags & THR_DEVICE_COLD))
			thr_buffer_commit(device->disk);
		device->has_dirty = false;
	}
	if (fresh->generation == failed->generation && fresh->journal.home == failed->journal.home)
		r = thr_journal_mend(failed, thr_home_disk(fresh));
	thr_pool_unlock_all(failed);
	return r ? thr_refuse(fresh, r, "cannot write to %s", thr_disk_name(thr_home_disk(fresh))) :
		   0;
}

int thr_bypass_open(struct thr_pool *failed, struct thr_pool *fresh)
{
	unsigned int i;

	fresh->config.returning = true;
	mutex_lock(&failed->lock);
	/* With no evacuation under way, the mark says that a device may be taken out. */
	for (i = 0; i < failed->space.end; i++)
		__assign_bit(i, &fresh->config.leaving,
			     failed->space.devices[i].flags & THR_DEVICE_LEAVING &&
			     !fresh->space.devices[i].used_blocks && i != fresh->journal.home);
	mutex_unlock(&failed->lock);
	return thr_pool_open(fresh);
}

void thr_bypass_learn(struct thr_pool *failed, struct thr_pool *fresh)
{
	if (!fresh->config.returning || fresh->generation <= failed->generation)
		return;
	thr_pool_lock_all(failed);
	failed->generation = fresh->generation;
	/* The journal is no longer this pool's to mend. */
	failed->journal.position = failed->journal.size;
	thr_pool_unlock_all(failed);
}

/* Records a batch of the trail from *@chunk, which moves on. Returns its size. */
static int record_batch(struct thr_pool *pool, struct thr_trail *trail, u64 *chunk)
{
	struct thr_batch *batch = &pool->work.batch;
	u64 chunks = thr_volume_chunks(pool);
	unsigned int i;
	int r;

	thr_batch_reset(batch, (struct thr_view){ THR_AS_LISTED });
	for (; *chunk < chunks && batch->count < batch->capacity; ++*chunk) {
		unsigned long bit = *chunk >> trail->shift;

		bit = find_next_bit(trail->bits, trail->count, bit);
		*chunk = max(*chunk, (u64)bit << trail->shift);
		if (bit >= trail->count)
			break;
		thr_batch_insert(batch, *chunk);
	}
	r = batch->count ? thr_write_losses(pool, batch) : 0;

	/* A later write to such a chunk owes nothing, so it does not matter if its mark is lost. */
	for (i = 0; !r && i < batch->count; i++) {
		u64 done = batch->items[i].entry.chunk;

		if (done + 1 == chunks || (done + 1) >> trail->shift != done >> trail->shift)
			clear_bit(done >> trail->shift, trail->bits);
	}
	return r ?: (int)batch->count;
}

/* Counts the batches. */
static int record_pass(struct thr_pool *pool, struct thr_trail *trail, bool may_stop,
		       unsigned long *batches)
{
	u64 chunk = 0;
	int r;

	for (*batches = 0;; ++*batches) {
		if (may_stop && thr_pool_interrupted(pool))
			return -EINTR;
		mutex_lock(&pool->work_lock);
		thr_pool_lock_all(pool);
		r = pool->cmt.count ? record_batch(pool, trail, &chunk) : 0;
		thr_pool_unlock_all(pool);
		mutex_unlock(&pool->work_lock);
		if (r <= 0)
			return r;
		thr_work_step(pool, THR_JOB_INDEX);
	}
}

int thr_bypass_catch_up(struct thr_pool *fresh, struct thr_trail *trail)
{
	unsigned long batches = ULONG_MAX;
	unsigned int passes;
	int r = 0;

	for (passes = 0; !r && batches > 1 && passes < MAX_PASSES; passes++)
		r = record_pass(fresh, trail, true, &batches);
	return r == -ENOSPC ? 0 : r;
}

int thr_bypass_end(struct thr_pool *fresh, struct thr_trail *trail, u64 outages)
{
	unsigned long batches;
	int r = trail ? record_pass(fresh, trail, false, &batches) : 0;

	mutex_lock(&fresh->work_lock);
	thr_pool_lock_all(fresh);
	if (r == -ENOSPC) {
		thr_log(fresh->config.name,
			"no room to record what was overwritten: the snapshots lose what has no seal");
		r = thr_pool_enable(fresh, THR_FEATURE_SEALS) ?: thr_master_flush(fresh) ?:
		    thr_keep_seals(fresh);
	}
	r = r ?: thr_master_flush(fresh);
	if (!r) {
		if (trail)
			thr_witnesses_disarm(fresh);
		thr_witnesses_renew(fresh, false);
		/* So that the list says which snapshots are hit. */
		if (trail && fresh->counters[THR_SNAPSHOTS])
			thr_scrub_restart(fresh);
		fresh->counters[THR_OUTAGES] = max(fresh->counters[THR_OUTAGES], outages);
		r = thr_pool_checkpoint(fresh);
	}
	thr_pool_unlock_all(fresh);
	mutex_unlock(&fresh->work_lock);
	return r;
}

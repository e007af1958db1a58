// SPDX-License-Identifier: GPL-2.0-only
/*
 * What users ask of snapshots. Each request is checked in full before it
 * becomes a journal operation, so a refusal changes nothing.
 */

#include "master.h"
#include "view.h"

/* Is it open, or with @writable, open for writing on a device other than @except? */
static bool is_pinned(struct thr_pool *pool, u64 id, bool writable, const void *except)
{
	struct thr_pins *pins = pool->config.pins;
	struct thr_pin *pin;
	bool found = false;

	spin_lock(&pins->lock);
	list_for_each_entry(pin, &pins->list, list)
		found |= pin->id == id && (!writable || (pin->writer && pin->writer != except));
	spin_unlock(&pins->lock);
	return found;
}

bool thr_snapshot_is_open(struct thr_pool *pool, u64 id)
{
	return is_pinned(pool, id, false, NULL);
}

static int perform(struct thr_pool *pool, enum thr_op_type type, u64 id, u64 value)
{
	struct thr_disk_op op = thr_op(type, id, value);

	return thr_journal_perform(pool, &op);
}

static int check_name(struct thr_pool *pool, const char *name)
{
	struct thr_snapshot other;
	int r;

	if (!thr_name_is_valid(name))
		return thr_refuse(pool, -EINVAL,
				  "invalid name: use 1 to 63 of A-Za-z0-9._+:-, not all digits, not starting with -");
	r = thr_snapshot_by_name(pool, name, &other);
	if (!r)
		return thr_refuse(pool, -EEXIST, "the name %s is taken by snapshot %llu", name,
				  other.id);
	return r == -ENOENT ? 0 : r;
}

/* The placement of a new lazy snapshot: 0, unless it is to be a checkpoint. */
static int lazy_placement(struct thr_pool *pool)
{
	int r = thr_snapshot_is_visible(pool, pool->counters[THR_LAST_CHECKPOINT]);

	if (r < 0)
		return r;
	if (r && pool->counters[THR_LAZY_RUN] < pool->settings[THR_SET_CHECKPOINT_EVERY])
		return 0;
	return pool->settings[THR_SET_CHECKPOINT_RANK];
}

static int take(struct thr_pool *pool, unsigned int rank, const char *name, u64 source,
		u64 chunks, u64 *id)
{
	struct thr_disk_op_snapshot record = {};
	int r;

	if (thr_pool_failed(pool))
		return thr_refuse(pool, -EIO, "the pool has failed");
	r = (name ? check_name(pool, name) : 0) ?: thr_pool_tend(pool);
	if (r)
		return r;
	*id = pool->counters[THR_LAST_SNAPSHOT] + 1;
	if (*id >= THR_MAX_ID)
		return thr_refuse(pool, -EOVERFLOW, "the pool has run out of snapshot ids");
	/* Writes stop at the reserve, so a full pool still has room for thousands. */
	if (thr_space_ready(pool) < thr_space_reserve(pool) / 2)
		return thr_refuse(pool, -ENOSPC, "the pool has no room for another snapshot");

	/* A failure past this point stops all writes, though none has needed the pool so far. */
	r = pool->cmt.count ? 0 : thr_journal_touch(pool);
	if (r)
		return r;

	/* The snapshot shares the master's chunks, so they must not change in a power cut. */
	r = thr_master_flush(pool) ?: thr_witnesses_commit(pool, thr_witnesses_renew(pool, true)) ?:
	    (rank ? 0 : lazy_placement(pool));
	if (r < 0)
		return r;
	record.op = thr_op(THR_OP_SNAPSHOT, *id, rank);
	record.op.region = r;
	record.op.arg[2] = cpu_to_le64(ktime_get_real_seconds());
	record.op.arg[3] = cpu_to_le64(source);
	record.op.arg[4] = cpu_to_le64(chunks);
	if (name)
		memcpy(record.name, name, strlen(name));
	return thr_journal_perform(pool, &record.op);
}

int thr_snapshot_take(struct thr_pool *pool, unsigned int rank, const char *name, u64 *id)
{
	int r;

	thr_pool_lock_all(pool);
	r = take(pool, rank, name, 0, 0, id);
	thr_pool_unlock_all(pool);
	return r;
}

/* Takes pool->lock for a step at a time. */
static int count_changes(struct thr_pool *pool, const char *spec, struct thr_changes *changes,
			 u64 *chunks)
{
	struct thr_snapshot source;
	int r = 0;

	changes->until = U64_MAX;
	changes->pending = true;
	for (*chunks = 0; !r && changes->next != U64_MAX;) {
		if (thr_pool_interrupted(pool))
			return -EINTR;
		mutex_lock(&pool->lock);
		r = thr_snapshot_find(pool, spec, &source);
		if (!r) {
			changes->since = changes->since ?: source.id;
			r = thr_changes_step(pool, changes);
		}
		mutex_unlock(&pool->lock);
		*chunks += bitmap_weight(changes->changed, THR_CHANGES_STEP);
	}
	return r;
}

int thr_snapshot_measure(struct thr_pool *pool, const char *spec, struct thr_rollback *rollback)
{
	struct thr_changes *changes = kzalloc(sizeof(*changes), GFP_NOIO);
	int r;

	if (!changes)
		return -ENOMEM;
	mutex_lock(&pool->lock);
	rollback->opened = pool->opened;
	rollback->written = pool->written;
	rollback->restores = pool->row.restored + pool->row.nr_restores;
	mutex_unlock(&pool->lock);
	r = count_changes(pool, spec, changes, &rollback->chunks);
	rollback->source = changes->since;
	kfree(changes);
	return r;
}

static int roll_back(struct thr_pool *pool, const struct thr_rollback *rollback, u64 *undo)
{
	u64 chunks = min(rollback->chunks + pool->written - rollback->written,
			 thr_volume_chunks(pool)), sectors;
	int r = thr_snapshot_is_visible(pool, rollback->source);

	if (r <= 0)
		return r ?: thr_refuse(pool, -ENOENT, "snapshot deleted meanwhile");
	if (rollback->opened != pool->opened ||
	    rollback->restores != pool->row.restored + pool->row.nr_restores)
		return thr_refuse(pool, -EBUSY, "the pool has failed or been restored meanwhile");
	if (pool->row.nr_restores == THR_MAX_RESTORES)
		return thr_refuse(pool, -EBUSY, "%u restores are under way; drain first",
				  THR_MAX_RESTORES);

	/* The undo snapshot will capture every chunk that changed. */
	sectors = thr_chunks_to_sectors(pool, chunks);
	r = sectors > thr_space_spare(pool) && sectors <= thr_space_left(pool) ?
	    thr_pool_checkpoint(pool) : 0;
	if (!r && sectors > thr_space_spare(pool))
		return thr_refuse(pool, -ENOSPC,
				  "the restore needs %llu sectors of the pool, which has room for %llu",
				  sectors, thr_space_left(pool));
	return r ?: take(pool, 1, NULL, rollback->source, chunks, undo);
}

int thr_snapshot_roll_back(struct thr_pool *pool, const struct thr_rollback *rollback, u64 *undo)
{
	int r;

	thr_pool_lock_all(pool);
	r = roll_back(pool, rollback, undo);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_snapshot_restore(struct thr_pool *pool, const char *spec, u64 *undo)
{
	struct thr_rollback rollback;

	return thr_snapshot_measure(pool, spec, &rollback) ?:
	       thr_snapshot_roll_back(pool, &rollback, undo);
}

/* Reads the next batch of it. */
static int verify_step(struct thr_pool *pool, const struct thr_snapshot *snapshot, u64 *sector)
{
	struct thr_batch *batch = &pool->work.batch;
	u64 sectors = min(thr_chunks_to_sectors(pool, batch->capacity),
			  snapshot->sectors - *sector);
	void *data;
	int r;

	mutex_lock(&pool->work_lock);
	r = thr_view_read(pool, batch, (struct thr_view){ snapshot->id }, *sector, sectors, &data);
	mutex_unlock(&pool->work_lock);
	if (r)
		return thr_refuse(pool, -EILSEQ,
				  "snapshot %llu cannot be read between sectors %llu and %llu",
				  snapshot->id, *sector, *sector + sectors);
	*sector += sectors;
	cond_resched();
	return 0;
}

int thr_snapshot_verify(struct thr_pool *pool, const char *spec)
{
	struct thr_snapshot snapshot;
	u64 sector = 0;
	int r;

	mutex_lock(&pool->lock);
	r = thr_snapshot_find(pool, spec, &snapshot);
	if (!r && !thr_seals_cover(pool, snapshot.id))
		sector = snapshot.sectors;
	mutex_unlock(&pool->lock);

	while (!r && sector < snapshot.sectors)
		r = thr_pool_interrupted(pool) ? -EINTR : verify_step(pool, &snapshot, &sector);
	return r;
}

static int check_change(struct thr_pool *pool, const struct thr_snapshot *snapshot,
			enum thr_op_type type)
{
	if (type == THR_OP_DELETE && snapshot->flags & THR_SNAPSHOT_HELD)
		return thr_refuse(pool, -EBUSY, "snapshot %llu is held", snapshot->id);
	if (type == THR_OP_DELETE && thr_snapshot_is_open(pool, snapshot->id))
		return thr_refuse(pool, -EBUSY, "snapshot %llu is open", snapshot->id);
	if (type == THR_OP_OVERLAY && is_pinned(pool, snapshot->id, true, NULL))
		return thr_refuse(pool, -EBUSY, "snapshot %llu is open for writing", snapshot->id);
	return 0;
}

static int change(struct thr_pool *pool, const char *spec, enum thr_op_type type, u64 value)
{
	struct thr_snapshot snapshot;
	int r;

	thr_pool_lock_all(pool);
	r = thr_snapshot_find(pool, spec, &snapshot) ?: check_change(pool, &snapshot, type) ?:
	    perform(pool, type, snapshot.id, value);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_snapshot_delete(struct thr_pool *pool, const char *spec)
{
	return change(pool, spec, THR_OP_DELETE, false);
}

int thr_snapshot_rank(struct thr_pool *pool, const char *spec, unsigned int rank)
{
	return change(pool, spec, THR_OP_RANK, rank);
}

int thr_snapshot_hold(struct thr_pool *pool, const char *spec, enum thr_hold hold)
{
	return change(pool, spec, THR_OP_HOLD, hold);
}

int thr_snapshot_reset(struct thr_pool *pool, const char *spec)
{
	return change(pool, spec, THR_OP_OVERLAY, 0);
}

static int prepare_overlay(struct thr_pool *pool, struct thr_snapshot *snapshot, const void *writer)
{
	if (is_pinned(pool, snapshot->id, true, writer))
		return thr_refuse(pool, -EBUSY, "snapshot %llu is open for writing", snapshot->id);
	if (snapshot->overlay)
		return 0;
	snapshot->overlay = pool->counters[THR_LAST_OVERLAY] + 1;
	return perform(pool, THR_OP_OVERLAY, snapshot->id, snapshot->overlay);
}

int thr_snapshot_pin(struct thr_pool *pool, const char *spec, u64 sectors, struct thr_pin *pin,
		     struct thr_snapshot *snapshot)
{
	struct thr_pins *pins = pool->config.pins;
	int r;

	thr_pool_lock_all(pool);
	r = thr_snapshot_find(pool, spec, snapshot);
	if (!r && sectors > snapshot->sectors)
		r = thr_refuse(pool, -EINVAL,
			       "the shadow is too long: snapshot %llu has %llu sectors",
			       snapshot->id, snapshot->sectors);
	if (!r && pin->writer)
		r = prepare_overlay(pool, snapshot, pin->writer);
	if (!r) {
		pin->id = snapshot->id;
		spin_lock(&pins->lock);
		list_add(&pin->list, &pins->list);
		spin_unlock(&pins->lock);
	}
	thr_pool_unlock_all(pool);
	return r;
}

void thr_snapshot_unpin(struct thr_pins *pins, struct thr_pin *pin)
{
	spin_lock(&pins->lock);
	list_del(&pin->list);
	spin_unlock(&pins->lock);
}

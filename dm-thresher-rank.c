// SPDX-License-Identifier: GPL-2.0-only
/*
 * The table of snapshots, by id, by rank and by name, and what it says about
 * the life of an entry. Each change is one journal operation; the space of a
 * deleted snapshot is left to dm-thresher-reclaim.c.
 */

#include "pool.h"

static struct thr_key snapshot_key(u64 id)
{
	return thr_key(THR_KEY_SNAPSHOT, 0, id, 0);
}

static struct thr_key rank_key(unsigned int rank, u64 id)
{
	return thr_key(THR_KEY_RANK, rank, id, 0);
}

static struct thr_key name_key(const char *name, u64 id)
{
	return thr_key(THR_KEY_NAME, 0, xxh64(name, strlen(name), 0), id);
}

static bool is_number(const char *text)
{
	return *text && !text[strspn(text, "0123456789")];
}

bool thr_name_is_valid(const char *name)
{
	size_t length = strnlen(name, THR_NAME_SIZE), i;

	if (!length || length == THR_NAME_SIZE || *name == '-' || is_number(name))
		return false;
	for (i = 0; i < length; i++)
		if (!(isascii(name[i]) && isalnum(name[i])) && !strchr("._+:-", name[i]))
			return false;
	return true;
}

int thr_snapshot_decode(struct thr_pool *pool, u64 id, const struct thr_disk_snapshot *disk,
			struct thr_snapshot *snapshot)
{
	*snapshot = (struct thr_snapshot){
		.id = id,
		.rank = le16_to_cpu(disk->rank),
		.placement = le16_to_cpu(disk->placement),
		.flags = le32_to_cpu(disk->flags),
		.time = (s64)le64_to_cpu(disk->time),
		.sectors = le64_to_cpu(disk->sectors),
		.first_segment = le64_to_cpu(disk->first_segment),
		.overlay = le64_to_cpu(disk->overlay),
		.damaged_in = le64_to_cpu(disk->damaged_in),
	};
	memcpy(snapshot->name, disk->name, THR_NAME_SIZE);

	if (!id || id > pool->counters[THR_LAST_SNAPSHOT] || snapshot->rank > THR_MAX_RANK ||
	    snapshot->placement > (snapshot->rank ? 0 : THR_MAX_RANK) ||
	    snapshot->sectors > pool->sectors ||
	    snapshot->overlay > pool->counters[THR_LAST_OVERLAY] ||
	    (*snapshot->name && !thr_name_is_valid(snapshot->name)))
		return thr_damage(pool, "the record of snapshot %llu is malformed", id);
	return 0;
}

int thr_snapshot_store(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	struct thr_disk_snapshot disk = {
		.rank = cpu_to_le16(snapshot->rank),
		.placement = cpu_to_le16(snapshot->placement),
		.flags = cpu_to_le32(snapshot->flags),
		.time = cpu_to_le64(snapshot->time),
		.sectors = cpu_to_le64(snapshot->sectors),
		.first_segment = cpu_to_le64(snapshot->first_segment),
		.overlay = cpu_to_le64(snapshot->overlay),
		.damaged_in = cpu_to_le64(snapshot->damaged_in),
	};

	memcpy(disk.name, snapshot->name, strlen(snapshot->name));
	return thr_tree_put(pool, snapshot_key(snapshot->id), &disk, sizeof(disk));
}

int thr_snapshot_get(struct thr_pool *pool, u64 id, struct thr_snapshot *snapshot)
{
	struct thr_disk_snapshot disk;

	return thr_tree_get(pool, snapshot_key(id), &disk, sizeof(disk)) ?:
	       thr_snapshot_decode(pool, id, &disk, snapshot);
}

int thr_snapshot_is_visible(struct thr_pool *pool, u64 id)
{
	struct thr_snapshot snapshot;
	int r = thr_snapshot_get(pool, id, &snapshot);

	if (r)
		return r == -ENOENT ? 0 : r;
	return !(snapshot.flags & THR_SNAPSHOT_HIDDEN);
}

bool thr_snapshot_is_damaged(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	/* A later scrub that saw everything and did not renew the mark has cleared it. */
	return snapshot->damaged_in && snapshot->damaged_in >= pool->counters[THR_SCRUB_COMPLETE];
}

int thr_snapshot_next(struct thr_pool *pool, u64 id, struct thr_snapshot *snapshot)
{
	struct thr_key key = snapshot_key(id);
	struct thr_disk_snapshot disk;

	return thr_tree_next(pool, &key, &disk, sizeof(disk)) ?:
	       thr_snapshot_decode(pool, key.major, &disk, snapshot);
}

static int id_up_to(struct thr_pool *pool, struct thr_key key, u64 *id)
{
	int r = thr_tree_prev(pool, &key, NULL, 0);

	*id = r ? 0 : key.major;
	return r == -ENOENT ? 0 : r;
}

int thr_snapshot_newest(struct thr_pool *pool, u64 span, u64 *id)
{
	struct thr_newest *cached = &pool->newest[span % THR_NEWEST_CACHE];

	if (cached->span != span) {
		int r = id_up_to(pool, snapshot_key(span), id);

		if (r)
			return r;
		*cached = (struct thr_newest){ span, *id };
	}
	*id = cached->id;
	return 0;
}

int thr_snapshot_newest_of_rank(struct thr_pool *pool, unsigned int rank, u64 span, u64 *id)
{
	return id_up_to(pool, rank_key(rank, span), id);
}

int thr_snapshot_span_end(struct thr_pool *pool, u64 span, u64 *end)
{
	struct thr_key key = snapshot_key(span + 1);
	int r = thr_tree_next(pool, &key, NULL, 0);

	*end = r ? pool->counters[THR_LAST_SNAPSHOT] + 1 : key.major;
	return r == -ENOENT ? 0 : r;
}

int thr_snapshot_next_of_rank(struct thr_pool *pool, unsigned int rank, u64 id,
			      struct thr_snapshot *snapshot)
{
	struct thr_key key = rank_key(rank, id);

	return thr_tree_next(pool, &key, NULL, 0) ?: thr_snapshot_get(pool, key.major, snapshot);
}

int thr_snapshot_by_name(struct thr_pool *pool, const char *name, struct thr_snapshot *snapshot)
{
	struct thr_key key = name_key(name, 0);
	u64 hash = key.major;

	for (;; key.minor++) {
		int r = thr_tree_next(pool, &key, NULL, 0);

		if (r || key.major != hash)
			return r ?: -ENOENT;
		r = thr_snapshot_get(pool, key.minor, snapshot);
		if (r || !strcmp(snapshot->name, name))
			return r;
	}
}

int thr_snapshot_find(struct thr_pool *pool, const char *spec, struct thr_snapshot *snapshot)
{
	unsigned long long id;
	int r;

	if (thr_pool_failed(pool))
		return thr_refuse(pool, -EIO, "the pool has failed");
	if (is_number(spec))
		r = kstrtoull(spec, 10, &id) ? -ENOENT : thr_snapshot_get(pool, id, snapshot);
	else
		r = thr_snapshot_by_name(pool, spec, snapshot);

	if (r == -ENOENT || (!r && snapshot->flags & THR_SNAPSHOT_HIDDEN))
		return thr_refuse(pool, -ENOENT, "no such snapshot: %.64s", spec);
	return r;
}

int thr_entry_serves(struct thr_pool *pool, const struct thr_entry *entry, u64 id)
{
	struct thr_entry first;
	int r;

	if (id <= entry->floor)
		return 0;
	if (id >= entry->keeper)
		return 1;

	/* Only snapshots that die out of rank order lead here. */
	r = thr_index_find(pool, entry->chunk, id, &first);
	if (r)
		return r == -ENOENT ? 0 : r;
	return first.span == entry->span;
}

static int drop_overlay(struct thr_pool *pool, struct thr_snapshot *snapshot)
{
	struct thr_key key = thr_key(THR_KEY_GARBAGE, THR_GARBAGE_OVERLAY, snapshot->overlay, 0);

	snapshot->overlay = 0;
	pool->work.deletions++;
	return key.major ? thr_tree_put(pool, key, NULL, 0) : 0;
}

static int remove_from_ranks(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	return thr_tree_delete(pool, rank_key(snapshot->rank, snapshot->id)) ?:
	       thr_tree_delete(pool, rank_key(snapshot->placement, snapshot->id));
}

static int store_with_ranks(struct thr_pool *pool, const struct thr_snapshot *snapshot)
{
	int r = thr_tree_put(pool, rank_key(snapshot->rank, snapshot->id), NULL, 0);

	if (!r && snapshot->placement)
		r = thr_tree_put(pool, rank_key(snapshot->placement, snapshot->id), NULL, 0);
	return r ?: thr_snapshot_store(pool, snapshot);
}

int thr_snapshot_drop_hidden(struct thr_pool *pool, u64 id)
{
	struct thr_snapshot snapshot;
	int r = thr_snapshot_get(pool, id, &snapshot);
	u64 dependent = 0;

	if (r || !(snapshot.flags & THR_SNAPSHOT_HIDDEN) || thr_restore_needs(pool, id) ||
	    thr_seals_need(pool, id))
		return r;
	r = thr_dependent_next(pool, id, &dependent);
	if (r != -ENOENT)
		return r ?: thr_review_request(pool, id);

	memset(pool->newest, 0, sizeof(pool->newest));
	return thr_tree_delete(pool, snapshot_key(id)) ?: remove_from_ranks(pool, &snapshot) ?:
	       thr_tree_put(pool, thr_key(THR_KEY_DELETED, 0, id, snapshot.first_segment), NULL, 0);
}

static int apply_delete(struct thr_pool *pool, struct thr_snapshot *snapshot, bool evicted)
{
	int r = drop_overlay(pool, snapshot);

	if (!r && *snapshot->name)
		r = thr_tree_delete(pool, name_key(snapshot->name, snapshot->id));
	snapshot->name[0] = '\0';
	snapshot->flags &= ~(THR_SNAPSHOT_HELD | THR_SNAPSHOT_YIELDS);
	snapshot->flags |= THR_SNAPSHOT_HIDDEN;
	pool->counters[THR_SNAPSHOTS]--;
	pool->counters[THR_EVICTED] += evicted;
	return r ?: thr_snapshot_store(pool, snapshot) ?:
	       thr_snapshot_drop_hidden(pool, snapshot->id);
}

static int apply_rank(struct thr_pool *pool, struct thr_snapshot *snapshot, unsigned int rank)
{
	int r = remove_from_ranks(pool, snapshot);

	snapshot->rank = rank;
	snapshot->placement = 0;
	return r ?: store_with_ranks(pool, snapshot) ?: thr_tier_ranked(pool, snapshot);
}

static int apply_take(struct thr_pool *pool, const struct thr_disk_op *op)
{
	const char *name = ((const struct thr_disk_op_snapshot *)op)->name;
	struct thr_snapshot snapshot = {
		.id = thr_op_arg(op, 0),
		.placement = op->region,
		.time = (s64)thr_op_arg(op, 2),
		.sectors = pool->sectors,
		.first_segment = pool->counters[THR_LAST_SEGMENT] + 1,
	};
	u64 rank = thr_op_arg(op, 1), source = thr_op_arg(op, 3);
	int r;

	if (snapshot.id != pool->counters[THR_LAST_SNAPSHOT] + 1 || snapshot.id > THR_MAX_ID ||
	    rank > THR_MAX_RANK || snapshot.placement > (rank ? 0 : THR_MAX_RANK) ||
	    (*name && !thr_name_is_valid(name)))
		return thr_damage(pool, "the journal has a malformed snapshot");

	memcpy(snapshot.name, name, THR_NAME_SIZE);
	pool->counters[THR_LAST_SNAPSHOT]++;
	pool->counters[THR_SNAPSHOTS]++;
	pool->seals.captured_at_newest = pool->counters[THR_CAPTURED];
	snapshot.rank = rank;
	if (snapshot.placement) {
		pool->counters[THR_LAST_CHECKPOINT] = snapshot.id;
		pool->counters[THR_LAZY_RUN] = 1;
	} else if (!rank) {
		snapshot.flags = THR_SNAPSHOT_LAZY;
		pool->counters[THR_LAZY_RUN]++;
	}
	r = store_with_ranks(pool, &snapshot);
	if (!r && *name)
		r = thr_tree_put(pool, name_key(name, snapshot.id), NULL, 0);
	if (!r && source)
		r = thr_restore_begin(pool, source, snapshot.id, thr_op_arg(op, 4)) ?:
		    thr_tree_put(pool, thr_key(THR_KEY_RESTORE, 0, snapshot.id, source), NULL, 0);
	return r;
}

int thr_snapshot_apply(struct thr_pool *pool, const struct thr_disk_op *op)
{
	u64 id = thr_op_arg(op, 0), value = thr_op_arg(op, 1);
	struct thr_snapshot snapshot;
	int r;

	if (op->type == THR_OP_SNAPSHOT)
		return apply_take(pool, op);

	r = thr_snapshot_get(pool, id, &snapshot);
	if (r == -ENOENT || (!r && snapshot.flags & THR_SNAPSHOT_HIDDEN))
		return thr_damage(pool, "the journal changes snapshot %llu, which is gone", id);
	if (r)
		return r;

	if (op->type == THR_OP_DELETE)
		return apply_delete(pool, &snapshot, value);
	if (op->type == THR_OP_RANK && value && value <= THR_MAX_RANK)
		return apply_rank(pool, &snapshot, value);
	if (op->type == THR_OP_HOLD) {
		snapshot.flags &= ~(THR_SNAPSHOT_HELD | THR_SNAPSHOT_YIELDS);
		snapshot.flags |= value ? THR_SNAPSHOT_HELD : 0;
		snapshot.flags |= value == THR_HOLD_YIELDING ? THR_SNAPSHOT_YIELDS : 0;
		return thr_snapshot_store(pool, &snapshot);
	}
	if (op->type == THR_OP_OVERLAY &&
	    (!value || value == pool->counters[THR_LAST_OVERLAY] + 1)) {
		r = drop_overlay(pool, &snapshot);
		snapshot.overlay = value;
		pool->counters[THR_LAST_OVERLAY] += !!value;
		return r ?: thr_snapshot_store(pool, &snapshot);
	}
	return thr_damage(pool, "the journal has a malformed change to snapshot %llu", id);
}

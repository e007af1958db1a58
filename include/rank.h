/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Snapshots and their ranks. Every call may sleep.
 */
#ifndef DM_THRESHER_RANK_H
#define DM_THRESHER_RANK_H

#include "rows.h"

struct thr_snapshot {
	u64 id;
	unsigned int rank;
	unsigned int placement;		/* the rank that a checkpoint captures at, or 0 */
	unsigned int flags;
	s64 time;
	u64 sectors;
	u64 first_segment;		/* the serial of the next segment when it was taken */
	u64 overlay;			/* or 0 */
	u64 damaged_in;			/* the last scrub that found it damaged, or 0 */
	char name[THR_NAME_SIZE];	/* empty if it has none */
};

/* Keeps a snapshot open. Pins outlive a table reload, so the pool borrows them. */
struct thr_pin {
	struct list_head list;
	u64 id;
	const void *writer;	/* the device that writes its overlay, or NULL */
	bool evictable;		/* a full pool may take it all the same, and sets @id to 0 */
};

struct thr_pins {
	spinlock_t lock;	/* guards @list */
	struct list_head list;
};

/* What a restore would rewrite, and how far the pool had got when that was counted. */
struct thr_rollback {
	u64 source, chunks;
	u64 opened, written, restores;
};

#define THR_NEWEST_CACHE 256

/* Remembers answers of thr_snapshot_newest(). */
struct thr_newest {
	u64 span;
	u64 id;
};

/* These need pool->lock. Hidden snapshots count, except for thr_snapshot_find(). */
int thr_snapshot_decode(struct thr_pool *pool, u64 id, const struct thr_disk_snapshot *disk,
			struct thr_snapshot *snapshot);
int thr_snapshot_get(struct thr_pool *pool, u64 id, struct thr_snapshot *snapshot);
/* The first with an id of at least @id, or -ENOENT. */
int thr_snapshot_next(struct thr_pool *pool, u64 id, struct thr_snapshot *snapshot);
/* The id of the last one at or before @span, or 0. */
int thr_snapshot_newest(struct thr_pool *pool, u64 span, u64 *id);
/* For these two, a checkpoint has both rank 0 and its placement. */
int thr_snapshot_newest_of_rank(struct thr_pool *pool, unsigned int rank, u64 span, u64 *id);
int thr_snapshot_next_of_rank(struct thr_pool *pool, unsigned int rank, u64 id,
			      struct thr_snapshot *snapshot);
/* The id of the first one after @span, or else the id that the next will get. */
int thr_snapshot_span_end(struct thr_pool *pool, u64 span, u64 *end);
/* Does it exist, and not hidden? Returns 1 or 0. */
int thr_snapshot_is_visible(struct thr_pool *pool, u64 id);
int thr_snapshot_by_name(struct thr_pool *pool, const char *name, struct thr_snapshot *snapshot);
/* By id or name, as a user gives it. Logs why not. */
int thr_snapshot_find(struct thr_pool *pool, const char *spec, struct thr_snapshot *snapshot);
/* Does snapshot @id, which is 0 or not after its span, read this entry? Returns 1 or 0. */
int thr_entry_serves(struct thr_pool *pool, const struct thr_entry *entry, u64 id);
/* These three need pool->commit_lock too. */
int thr_snapshot_store(struct thr_pool *pool, const struct thr_snapshot *snapshot);
/* Follows a journal operation on snapshots, also in recovery. */
int thr_snapshot_apply(struct thr_pool *pool, const struct thr_disk_op *op);
/* Really deletes a hidden snapshot, if nothing depends on it any more. */
int thr_snapshot_drop_hidden(struct thr_pool *pool, u64 id);

bool thr_name_is_valid(const char *name);
bool thr_snapshot_is_damaged(struct thr_pool *pool, const struct thr_snapshot *snapshot);
bool thr_snapshot_is_open(struct thr_pool *pool, u64 id);

/*
 * These take the pool's locks, are durable when they return, and log why they
 * refuse. No write to the volume may be in flight while a snapshot is taken or
 * restored. @name may be NULL, and rank 0 takes a lazy snapshot.
 */
int thr_snapshot_take(struct thr_pool *pool, unsigned int rank, const char *name, u64 *id);
int thr_snapshot_restore(struct thr_pool *pool, const char *spec, u64 *undo);
/* The same in two halves. The first takes long, and writes may go on meanwhile. */
int thr_snapshot_measure(struct thr_pool *pool, const char *spec, struct thr_rollback *rollback);
int thr_snapshot_roll_back(struct thr_pool *pool, const struct thr_rollback *rollback, u64 *undo);
/* Reads all of a snapshot that has seals, since a restore leaves shared chunks as they are. */
int thr_snapshot_verify(struct thr_pool *pool, const char *spec);
int thr_snapshot_delete(struct thr_pool *pool, const char *spec);
int thr_snapshot_rank(struct thr_pool *pool, const char *spec, unsigned int rank);
int thr_snapshot_hold(struct thr_pool *pool, const char *spec, enum thr_hold hold);
int thr_snapshot_reset(struct thr_pool *pool, const char *spec);
/* For a shadow of @sectors. The caller sets pin->writer. */
int thr_snapshot_pin(struct thr_pool *pool, const char *spec, u64 sectors, struct thr_pin *pin,
		     struct thr_snapshot *snapshot);
void thr_snapshot_unpin(struct thr_pins *pins, struct thr_pin *pin);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Witnesses: a few blocks of the master whose checksums the pool keeps at every
 * instant. Calls may sleep, unless noted.
 */
#ifndef DM_THRESHER_WITNESS_H
#define DM_THRESHER_WITNESS_H

#include "batch.h"

#define THR_GIVEN_WITNESSES	38U
#define THR_HINTS		8U

struct thr_witness {
	u64 block;
	enum thr_origin origin;
	u32 sum;			/* 0 unless it is armed */
	__le32 sectors[THR_BLOCK_SECTORS];	/* once it has been read */
};

struct thr_witnesses {
	/* Changed under commit_lock, lock and map_lock. */
	struct thr_witness list[THR_MAX_WITNESSES];	/* oldest first */
	unsigned int count;

	/* Under pool->commit_lock. */
	struct thr_disk_op_witness write;	/* that may be half done; type 0 if none is */
	const struct thr_batch *cleaning;	/* on its way to the master, or NULL */

	/* Under pool->map_lock. */
	u64 hints[THR_HINTS];
	unsigned int nr_hints;
};

/* Returns whether the list is well formed. */
bool thr_witnesses_load(struct thr_pool *pool, const struct thr_disk_witness *disk);
void thr_witnesses_store(struct thr_pool *pool, struct thr_disk_witness *disk);

/* These do not sleep. */

/* The first sector of an armed one in a range, or @end. Needs pool->lock or pool->map_lock. */
u64 thr_witness_first(struct thr_pool *pool, u64 start, u64 end);
/* How many are. Needs one of the same. */
unsigned int thr_witnesses_armed(struct thr_pool *pool);
/* As thr_witness_first(), and takes pool->map_lock. */
u64 thr_witness_next(struct thr_pool *pool, u64 start, u64 end);
/* Tells of a write of metadata, which may be a superblock's. Takes pool->map_lock. */
void thr_witness_hint(struct thr_pool *pool, u64 sector, unsigned int sectors);

/* These take the locks. */

/* Writes to the master within one block, and durably if that is a witness. */
int thr_witness_write(struct thr_pool *pool, u64 sector, unsigned int sectors, void *data);
/* Writes any range of the master. */
int thr_master_write(struct thr_pool *pool, u64 sector, unsigned int sectors, void *data);
/* Replaces the witnesses that a user gave. No write to the volume may be in flight. */
int thr_witnesses_watch(struct thr_pool *pool, const u64 *sectors, unsigned int count);

/* The rest needs pool->commit_lock and pool->lock. */

int thr_witness_apply(struct thr_pool *pool, const struct thr_disk_op *op);
/*
 * Returns whether the master has changed. Those that cannot be read are disarmed,
 * so a checkpoint must come before the first write.
 */
bool thr_witnesses_differ(struct thr_pool *pool);
/* In memory only. */
void thr_witnesses_disarm(struct thr_pool *pool);
/*
 * Takes up the hints, and arms all if the pool holds anything or with @force. The
 * master must be flushed, with no write to the volume in flight. Returns whether
 * a checkpoint has to come before the next write.
 */
bool thr_witnesses_renew(struct thr_pool *pool, bool force);
/* Takes that checkpoint if @changed. */
int thr_witnesses_commit(struct thr_pool *pool, bool changed);
/* Disarms all once the pool holds nothing. A step of background work. */
int thr_witness_step(struct thr_pool *pool);

#endif

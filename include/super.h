/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Descriptors and superblocks: which disks make a pool, and its checkpoint.
 * Calls may sleep, and need commit_lock and lock.
 */
#ifndef DM_THRESHER_SUPER_H
#define DM_THRESHER_SUPER_H

#include "pool.h"

/*
 * Reads the pool's identity, devices and checkpoint, and holds them against
 * the table. A blank pool has generation 0 afterwards.
 */
int thr_super_load(struct thr_pool *pool);
/* Writes both copies, each durably, and starts the next generation. */
int thr_super_write(struct thr_pool *pool);
int thr_super_format(struct thr_pool *pool);
/* Takes in the table's new and grown devices. A checkpoint must follow. */
int thr_super_extend(struct thr_pool *pool);

/* Hashes samples of the master's first pool->sectors. */
int thr_fingerprint(struct thr_pool *pool, u64 *fingerprint);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A pool with its master: the root of the core.
 *
 * Lock order: work_lock, commit_lock, lock, map_lock.
 */
#ifndef DM_THRESHER_POOL_H
#define DM_THRESHER_POOL_H

#include "cmt.h"
#include "hole.h"
#include "index.h"
#include "journal.h"
#include "rank.h"
#include "room.h"
#include "row.h"
#include "seal.h"
#include "witness.h"
#include "work.h"

/* What a table says. */
struct thr_config {
	const char *name;		/* for the log */
	struct thr_disk *master;
	struct thr_disk *disks[THR_MAX_DEVICES];
	unsigned int nr_disks;
	unsigned long cold;		/* which of @disks */
	u64 sectors;
	unsigned int chunk_shift;	/* in sectors */
	enum thr_mode mode;
	bool accept_changed_master;
	bool keep_master;
	u64 abandoned;			/* a pool that was abandoned less often is forgotten */
	u64 outages;			/* one that knows of fewer keeps its master */
	bool returning;			/* it replaces a failed pool, while writes go on */
	unsigned long leaving;		/* the devices that were evacuated in that one */
	bool bypassed;			/* the volume knows what was written without it */
	bool no_master;			/* its disk is a stand-in */
	bool read_only;			/* the disks keep writes in memory */
	bool forget;			/* drop all snapshots, whatever the master holds */
	struct thr_window_policy windows;
	struct thr_pins *pins;

	/* Should a long query give up? May be NULL. */
	bool (*interrupted)(void *context);
	void *context;
};

struct thr_trail;

struct thr_pool {
	struct thr_config config;

	struct mutex work_lock;		/* one background step at a time */
	struct mutex commit_lock;	/* held for any change, and over the journal's I/O */
	struct mutex lock;		/* guards all below that names no other lock */
	spinlock_t map_lock;		/* lets the fast path read the CMT and redirects */

	bool failed;			/* for good; read without a lock */
	bool dirty;			/* since the checkpoint */
	bool clean;			/* the master is at rest and fingerprinted */
	bool reloading;			/* it takes the place of an open one */
	u8 uuid[16];
	u64 generation;			/* of the next checkpoint */
	unsigned int stale_super;	/* the copy to write first */
	unsigned long absent;		/* the cold ones of config.disks that were out of reach */
	u64 sectors;
	u64 fingerprint;
	u64 compat;
	u64 features;			/* the incompatible ones */
	u64 settings[THR_SETTINGS];	/* also read without a lock */
	u64 counters[THR_COUNTERS];

	struct thr_tree tree;
	struct thr_space space;
	struct thr_room room;
	struct thr_journal journal;	/* under commit_lock */
	struct thr_region regions[THR_REGIONS];
	struct thr_index *index;
	struct thr_cmt cmt;
	struct thr_cst cst;
	struct thr_packed packed;
	struct thr_row row;
	struct thr_holes holes;
	struct thr_witnesses witnesses;
	struct thr_seals seals;
	struct thr_work work;
	struct thr_newest newest[THR_NEWEST_CACHE];
	struct list_head writers;	/* batches; changed under map_lock too */
	u64 opened;			/* the generation back then, which tells pools apart */
	u64 written;			/* chunks of the volume, in the batches that have ended */
	struct thr_trail *trail;	/* while it is bypassed; set under map_lock too */

	void *block;			/* scratch for superblocks */
	u8 value[THR_MAX_VALUE];	/* scratch for one value of the tree */
	struct thr_part part;		/* scratch for one part */
};

/* Logs a cause, and gives @error. */
#define thr_refuse(pool, error, ...) ({ thr_log((pool)->config.name, __VA_ARGS__); (error); })

/* Logs and counts damage, and gives -EILSEQ. Needs pool->lock. */
#define thr_damage(pool, ...) ({				\
	struct thr_pool *damaged = (pool);			\
								\
	damaged->counters[THR_DAMAGED]++;			\
	thr_refuse(damaged, -EILSEQ, __VA_ARGS__);		\
})

/* Stops all changes for good if @error is one, and then returns -EIO. */
int thr_pool_fail(struct thr_pool *pool, int error, const char *doing);

static inline bool thr_pool_failed(struct thr_pool *pool)
{
	return READ_ONCE(pool->failed);
}

/* Is the volume to outlive a failure? */
static inline bool thr_pool_is_dispensable(struct thr_pool *pool)
{
	return READ_ONCE(pool->settings[THR_SET_ON_FAILURE]) == THR_FAILURE_CONTINUE;
}

/* Does a new entry with this checksum take space? */
static inline bool thr_csum_has_data(struct thr_pool *pool, u64 csum)
{
	return csum != THR_CSUM_ZERO &&
	       (csum != THR_CSUM_LOST || !(pool->features & BIT(THR_FEATURE_LOSSES)));
}

static inline void thr_pool_lock_all(struct thr_pool *pool)
{
	mutex_lock(&pool->commit_lock);
	mutex_lock(&pool->lock);
}

static inline void thr_pool_unlock_all(struct thr_pool *pool)
{
	mutex_unlock(&pool->lock);
	mutex_unlock(&pool->commit_lock);
}

static inline bool thr_pool_interrupted(struct thr_pool *pool)
{
	return pool->config.interrupted && pool->config.interrupted(pool->config.context);
}

/* The address must have a device index below THR_MAX_DEVICES. */
static inline struct thr_device *thr_device_at(struct thr_pool *pool, u64 address)
{
	return &pool->space.devices[thr_address_device(address)];
}

static inline struct thr_disk *thr_home_disk(struct thr_pool *pool)
{
	return pool->space.devices[pool->journal.home].disk;
}

static inline unsigned int thr_chunk_sectors(struct thr_pool *pool)
{
	return 1U << pool->config.chunk_shift;
}

static inline size_t thr_chunk_size(struct thr_pool *pool)
{
	return (size_t)thr_chunk_sectors(pool) << THR_SECTOR_SHIFT;
}

static inline u64 thr_chunk_of(struct thr_pool *pool, u64 sector)
{
	return sector >> pool->config.chunk_shift;
}

static inline u64 thr_chunks_to_sectors(struct thr_pool *pool, u64 chunks)
{
	return chunks << pool->config.chunk_shift;
}

static inline u64 thr_volume_chunks(struct thr_pool *pool)
{
	return thr_chunk_of(pool, pool->sectors + thr_chunk_sectors(pool) - 1);
}

/* The sectors of a chunk that are inside the volume. */
static inline unsigned int thr_chunk_length(struct thr_pool *pool, u64 chunk)
{
	return min_t(u64, thr_chunk_sectors(pool),
		     pool->sectors - thr_chunks_to_sectors(pool, chunk));
}

/* The rest may sleep, and takes the locks unless noted. */

/* Touches no disk. Returns an ERR_PTR on failure. */
struct thr_pool *thr_pool_create(const struct thr_config *config);
/* Writes nothing: without thr_pool_pause() first, it acts as a crash. */
void thr_pool_destroy(struct thr_pool *pool);
/*
 * Would the pool open? It writes nothing, and logs the cause if not. @live is
 * the open pool that this one is to replace, or NULL.
 */
int thr_pool_examine(struct thr_pool *pool, struct thr_pool *live);
/*
 * Formats or recovers, takes in new devices and growth, and marks the pool in
 * use. After a failure it may only be destroyed.
 */
int thr_pool_open(struct thr_pool *pool);
/* A clean shutdown. The master must not be written until the pool is resumed. */
int thr_pool_pause(struct thr_pool *pool);
/* If this fails, so has the pool, and it admits no more writes. */
int thr_pool_resume(struct thr_pool *pool);
/* Gives up a failed pool's snapshots. Returns 1 if its disks could not be told. */
int thr_pool_abandon(struct thr_pool *pool);

/* These four need commit_lock and lock. The first three drop lock while they wait for disks. */
int thr_pool_checkpoint(struct thr_pool *pool);
/* Makes a feature's bit durable, before its first use. */
int thr_pool_enable(struct thr_pool *pool, enum thr_feature feature);
/* Takes a checkpoint if much has changed. To be called before each change. */
int thr_pool_tend(struct thr_pool *pool);
/*
 * Forgets the tree, the regions, all that was allocated, and the counters of
 * those, in memory only. Settings, ids, pending restores, witnesses and
 * pool->seals stay.
 */
void thr_pool_reset_tables(struct thr_pool *pool);

/* Settings, in the words of the "set" message. */
int thr_setting_set(struct thr_pool *pool, const char *key, const char *text);
const char *thr_setting_name(enum thr_setting setting);
#define THR_SETTING_SIZE 24
/* Into @text, of THR_SETTING_SIZE bytes. Needs pool->lock. */
void thr_setting_show(struct thr_pool *pool, enum thr_setting setting, char *text);
bool thr_setting_valid(u64 setting, u64 value);
void thr_settings_default(struct thr_pool *pool);
/* In seconds. Needs no lock. */
u64 thr_failure_timeout(struct thr_pool *pool);

/* In bytes. Needs pool->lock. */
u64 thr_pool_memory(struct thr_pool *pool);
/* The caches, in KiB. These two never sleep, and do nothing if the pool is busy. */
unsigned long thr_pool_cached(struct thr_pool *pool);
unsigned long thr_pool_shrink(struct thr_pool *pool, unsigned long kib);

#endif

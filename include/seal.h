/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Seals: the checksums of the chunks that snapshots share with the master. Calls
 * need pool->lock and may sleep, unless noted.
 */
#ifndef DM_THRESHER_SEAL_H
#define DM_THRESHER_SEAL_H

#include "bitmap.h"
#include "cst.h"

/* Seconds until chunks that could not be read are tried again. */
#define THR_SEAL_RETRY 300

struct thr_seal_page {
	u64 table;		/* 0 if it holds nothing */
	u64 number;
	__le32 seals[THR_PAGE_SEALS];
};

/* The snapshots up to @last, from before a changed master was kept. */
struct thr_doubt {
	u64 last;
	u64 table;
	u64 last_segment;
};

/* struct thr_disk_seals explains the first part. Changed under pool->commit_lock too. */
struct thr_seals {
	u64 table, base, target, cursor, frontier, unsealed;
	u64 captured_at_newest, captured_at_base;
	u64 lost, doubted, keeping;

	bool is_current;	/* @base is known to be the newest snapshot that is read */
	bool unsaved;		/* a table has changed since the checkpoint */
	bool stuck;		/* at damage in the current table */
	struct thr_seal_page pages[2];	/* the last of the current table, and of another */
};

static inline u32 thr_seal_of(u64 csum)
{
	return (u32)csum ?: 1;
}

static inline u64 thr_seal_page_of(u64 chunk)
{
	return div_u64(chunk, THR_PAGE_SEALS);
}

/* dm-thresher-seal.c; the first eight do not sleep. */

/* Returns whether they are well formed. The counters must have been loaded. */
bool thr_seals_load(struct thr_pool *pool, const struct thr_disk_seals *disk);
void thr_seals_store(struct thr_pool *pool, struct thr_disk_seals *disk);
/* Forgets all, along with the tree. */
void thr_seals_reset(struct thr_pool *pool);
/* Does the current table describe this snapshot, which then has to stay? */
bool thr_seals_need(struct thr_pool *pool, u64 id);
/* Might a seal apply to what this snapshot reads? */
bool thr_seals_cover(struct thr_pool *pool, u64 snapshot);
/* At most so many chunks have been captured since the current table's snapshot. */
u64 thr_seals_captures(struct thr_pool *pool);
/* The sectors that it may take to record which captures have broken their seals. */
u64 thr_seals_reserve(struct thr_pool *pool);
/* No seal applies from this chunk on. */
u64 thr_seals_reach(struct thr_pool *pool);

/* Points *@seal at a chunk's. That is in a cache, and good until the next call for the table. */
int thr_seal_get(struct thr_pool *pool, u64 table, u64 chunk, __le32 **seal);
/* Stores the page that was last got from a table. Needs pool->commit_lock too. */
int thr_seal_put(struct thr_pool *pool, u64 table);
/* Where the snapshot that the current table describes has a chunk. */
int thr_seal_source(struct thr_pool *pool, u64 chunk, struct thr_source *source);
/* The first that is not before @snapshot, or -ENOENT. */
int thr_doubt_next(struct thr_pool *pool, u64 snapshot, struct thr_doubt *doubt);
/* The last id that shares a table with @snapshot: THR_MAX_ID for the current one. */
int thr_seal_era(struct thr_pool *pool, u64 snapshot, u64 *last);

/*
 * These three return 1 or 0. For the master, the checksum is that of what was read,
 * or THR_CSUM_LOST if nothing could be. A capture is from @last_span at the latest.
 */
int thr_seal_is_broken(struct thr_pool *pool, u64 snapshot, u64 chunk, struct thr_source source,
		       u64 last_span);
/* Could that be so for any snapshot of the era that begins with @first? */
int thr_seal_is_suspect(struct thr_pool *pool, u64 first, u64 chunk, u64 master_csum);
/* Is this capture known to have broken its seal? */
int thr_lost_has(struct thr_pool *pool, u64 location);

/* The rest needs pool->commit_lock too. */
int thr_lost_add(struct thr_pool *pool, u64 location);
/* For slots that die. */
int thr_lost_kill(struct thr_pool *pool, u64 segment, const struct thr_mask *slots);
/* Frees a page of a table that is garbage. Returns -ENOENT once it is gone. */
int thr_seal_shred(struct thr_pool *pool, u64 table);

/* dm-thresher-reseal.c; these two need only pool->lock. */

/* At most so many chunks that snapshots share with the master have no seal. Does not sleep. */
u64 thr_reseal_backlog(struct thr_pool *pool);
/* Could thr_reseal_release() let a deleted snapshot go? Returns 1 or 0. */
int thr_reseal_is_urgent(struct thr_pool *pool);

/* These need all three of the pool's mutexes. The first two are steps of background work. */

/* Frees what only seals keep. It reads nothing but metadata. */
int thr_reseal_release(struct thr_pool *pool);
/* Drops all but pool->work_lock while it reads the master. */
int thr_reseal_step(struct thr_pool *pool);
/* Leaves the current table to the snapshots that there are. The master must be complete. */
int thr_reseal_doubt(struct thr_pool *pool);
/* After the volume has grown from @sectors. */
int thr_reseal_grown(struct thr_pool *pool, u64 sectors);

#endif

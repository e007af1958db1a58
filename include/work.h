/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Background work. It goes in short steps, which return 1 if they did
 * something and 0 if there was nothing to do. All may sleep.
 */
#ifndef DM_THRESHER_WORK_H
#define DM_THRESHER_WORK_H

#include "index.h"
#include "rank.h"
#include "space.h"
#include "view.h"

/* A walk over the segments that hold entries from @from to before @to. */
struct thr_sweep {
	u64 from, to;
	u64 keeper;		/* the snapshot that inherits them, or 0 */
	u64 first_segment;
	unsigned int region;
	u64 next;		/* segment; 0 at the start of a region */
	unsigned int part;	/* of that one's list */
	bool asked;		/* the index, which takes time, so a step should end */
	int error;		/* it has passed over damage */
};

enum thr_eviction_stage {
	THR_EVICT_IDLE,
	THR_EVICT_CANDIDATE,	/* find the next */
	THR_EVICT_OVERLAY,	/* count its overlay */
	THR_EVICT_SWEEP,	/* count what dies with it */
	THR_EVICT_DELETE,
};

/* The search for snapshots whose deletion frees enough. It starts as zeroes. */
struct thr_eviction {
	enum thr_eviction_stage stage;
	unsigned int worth;	/* with @candidate: all that is worth no more is doomed */
	u64 candidate;
	u64 member;		/* the last of its run of doomed snapshots that was looked at */
	u64 keeper;		/* the snapshot before that run, or 0 */
	u64 base;		/* the run's last up to @member that diffs need, or @keeper */
	struct thr_sweep sweep;
	u64 chunk;		/* in the overlay */
	u64 bytes;		/* that deleting all the doomed would free, so far */
	struct thr_entry prize;	/* the first that was found to die; no span if none */
	u64 overlay;		/* that the prize stands for, or 0 */
	bool is_enough;		/* as an earlier search for the same space has shown */
	bool is_second;		/* an earlier one met an error */
	u64 deletions;		/* thr_work's, when nothing else was left to do */
	u64 in_vain;		/* a digest of the state in which the last search failed */
};

enum thr_review_stage { THR_REVIEW_COST, THR_REVIEW_GAIN, THR_REVIEW_REBASE };

/* Does a hidden snapshot save more, as a base for diffs, than it takes? */
struct thr_review {
	u64 id;			/* 0 if none is under way */
	enum thr_review_stage stage;
	u64 next;		/* dependent segment */
	struct thr_tally dependents, own;
	struct thr_sweep sweep;
};

/* A walk over all that the pool holds. */
enum thr_tour_stage {
	THR_TOUR_START,
	THR_TOUR_TREE,
	THR_TOUR_INDEX,
	THR_TOUR_HOLES,		/* these two are for a scrub only */
	THR_TOUR_MASTER,
	THR_TOUR_DATA,
	THR_TOUR_END,
};

struct thr_tour {
	enum thr_tour_stage stage;
	struct thr_key key;
	struct thr_index_cursor index;
};

struct thr_scrub {
	struct thr_tour tour;
	u64 done, total;	/* sectors */
	unsigned long silent;	/* the devices that it could not reach */
	u64 chunk;		/* the master's next */
	bool tree_is_damaged, master_is_silent, fast_is_silent;
};

struct thr_evacuation {
	struct thr_device *device;	/* NULL if none is under way */
	struct thr_tour tour;
	u64 used_blocks;		/* when this tour began */
	int error;			/* why something had to stay */
};

/* Steps take turns under pool->work_lock, and change this under pool->lock. */
struct thr_work {
	struct thr_sweep sweep;		/* @from is 0 if there is none */
	struct thr_review review;
	struct thr_scrub scrub;
	struct thr_evacuation evacuation;
	u64 horizon;			/* spans before it may be packed; 0 if unknown */
	u64 swept;			/* deletions before it are stuck at damage */
	u64 operations;			/* on snapshots, since the pool was opened */
	u64 deletions;			/* those that may leave space to free */
	struct thr_eviction eviction;	/* for writes */

	/* These need only pool->work_lock. */
	u64 repack_from[THR_SPARSE_NOT];	/* those before could not be moved */
	bool packing_stalled;		/* for space, or for a device */
	u64 seal_from;			/* the chunks before it have had their try at a seal */
	s64 sealed_at;			/* the last such try */
	bool sealed_last;		/* so moving the seals on has the next turn */
	unsigned int closings;		/* that counted as progress */
	unsigned int broken;		/* the jobs that failed, until that is reported */
	unsigned int broken_parts;	/* the same, of those that have several */
	struct thr_changes changes;
	struct thr_batch batch;
	struct thr_packing packing;
	struct thr_part part;
	u64 compressor[LZ4_MEM_COMPRESS / sizeof(u64) + 1];
};

enum thr_job {
	THR_JOB_CLEAN	 = 0x01,	/* redirects and restores */
	THR_JOB_RECLAIM	 = 0x02,
	THR_JOB_INDEX	 = 0x04,
	THR_JOB_REPACK	 = 0x08,	/* rebase, pack, and compact where it pays well */
	THR_JOB_TIGHTEN	 = 0x10,	/* compact all that is worth it, and checkpoint */
	THR_JOB_TIER	 = 0x20,
	THR_JOB_EVACUATE = 0x40,
	THR_JOB_SCRUB	 = 0x80,
	THR_JOB_SEAL	 = 0x100,
	THR_JOB_ALL	 = 0x1ff,

	/* Those that move much data, and that nothing waits for. */
	THR_JOB_BULK	 = THR_JOB_REPACK | THR_JOB_TIER | THR_JOB_EVACUATE | THR_JOB_SCRUB |
			   THR_JOB_SEAL,
};

/*
 * Does a step of each of @jobs, and takes the locks for it. With nothing else
 * left to do, it returns the error of a job that is stuck.
 */
int thr_work_step(struct thr_pool *pool, unsigned int jobs);
/*
 * A step towards space for the write that lacked it, by eviction if nothing
 * else helps. After 1 the write should be tried again; after 0 it is hopeless.
 */
int thr_work_make_room(struct thr_pool *pool);
/* Does the same until so many sectors are free, or else nothing. */
int thr_work_free(struct thr_pool *pool, u64 sectors);
/* Makes all durable and gives freed space back, once the pool has gone idle. */
int thr_work_rest(struct thr_pool *pool);

/* Lets the work that was put off have another try. Takes the locks. */
void thr_work_retry(struct thr_pool *pool);

/* These three take the locks too. Both kinds of work go on in thr_work_step(). */
int thr_scrub_begin(struct thr_pool *pool);
int thr_evacuate_begin(struct thr_pool *pool, struct thr_disk *disk);
/* Returns 0 if the device is empty, -EINPROGRESS, or why it was given up. */
int thr_evacuate_result(struct thr_pool *pool, struct thr_disk *disk);
/* The sectors of data that deleting these together would free. */
int thr_usage(struct thr_pool *pool, char *const *specs, unsigned int count, u64 *sectors);

/* These need pool->lock. */
bool thr_scrub_is_running(struct thr_pool *pool);
/* Is there a cold device that is not leaving, within reach or not? */
bool thr_tier_exists(struct thr_pool *pool);
/* How many cold devices failed to answer when they were last asked. */
unsigned int thr_tier_silent(struct thr_pool *pool);
/* Sets up a sweep over what only @snapshot and those after @keeper need. */
int thr_sweep_begin(struct thr_pool *pool, struct thr_sweep *sweep,
		    const struct thr_snapshot *snapshot, u64 keeper);
/*
 * Gives the next slots of that, which may be none, or -ENOENT at the end. If @owner
 * is set, only those that this snapshot needs. It moves on after damage too.
 */
int thr_sweep_next(struct thr_pool *pool, struct thr_sweep *sweep, u64 owner,
		   struct thr_segment *segment, struct thr_mask *dead);
/* Adds the next to @tally. Returns 1, or 0 at the end. */
int thr_sweep_count(struct thr_pool *pool, struct thr_sweep *sweep, struct thr_tally *tally);

/* These need pool->commit_lock too. */

/* A step towards @sectors of free space. Returns 1, or 0 if eviction cannot give them. */
int thr_evict_step(struct thr_pool *pool, struct thr_eviction *eviction, u64 sectors);
/* Has a scrub begin anew, once a checkpoint follows. */
void thr_scrub_restart(struct thr_pool *pool);
/* Asks for a review if snapshot @id exists and is hidden, and returns 0 either way. */
int thr_review_request(struct thr_pool *pool, u64 id);
/* Has the cold tier look at all segments again, or at those that a snapshot may need. */
void thr_tier_restart(struct thr_pool *pool);
int thr_tier_ranked(struct thr_pool *pool, const struct thr_snapshot *snapshot);
/* Flag the snapshots from @first to @last, or those that read an entry's slot. */
int thr_mark_snapshots(struct thr_pool *pool, u64 first, u64 last);
int thr_mark_readers(struct thr_pool *pool, const struct thr_entry *entry);
/* The snapshots from @first to @last that fail a seal for an item that is marked as lost. */
int thr_mark_broken(struct thr_pool *pool, u64 first, u64 last, const struct thr_batch *batch);

/* These need all three of the pool's mutexes. */
int thr_reclaim_step(struct thr_pool *pool);
int thr_garbage_step(struct thr_pool *pool);

/* And these drop all but pool->work_lock while they move data. */
int thr_repack_step(struct thr_pool *pool, enum thr_sparse sparse);
int thr_pack_step(struct thr_pool *pool);
int thr_review_step(struct thr_pool *pool);
int thr_tier_step(struct thr_pool *pool);
int thr_evacuate_step(struct thr_pool *pool);
int thr_scrub_step(struct thr_pool *pool);
/* Asks the cold devices for their descriptors, and returns those that are silent. */
unsigned long thr_tier_probe(struct thr_pool *pool);

/*
 * Repack, which all of those use. It stores the live slots of a closed segment
 * anew: as they are, or coded against @base, which may be 0. Apart from errors
 * of the metadata, it changes nothing and returns:
 *
 *   -ENOSPC   there is no room
 *   -EAGAIN   a device does not answer, or the base has gone
 *   -ENODATA  the slots cannot be read, or coding them gains nothing
 */
int thr_repack_move(struct thr_pool *pool, const struct thr_segment *segment, bool cold);
int thr_repack_code(struct thr_pool *pool, const struct thr_segment *segment, u64 base);

static inline bool thr_repack_declined(int result)
{
	return result == -ENOSPC || result == -EAGAIN || result == -ENODATA;
}

#endif

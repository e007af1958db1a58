/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The simulator. A world is the real core over volatile disks, beside a model.
 * It takes random steps, and other steps run inside the I/O of one wherever the
 * core's locks would let another thread in. At each write the world forks a
 * crashed copy of itself, which recovers, is compared with the model, and now
 * and then lives on to crash again.
 */
#ifndef THRESHER_SIM_WORLD_H
#define THRESHER_SIM_WORLD_H

#include "model.h"
#include "rig.h"

#define FLIGHTS		3
#define FLIGHT_WRITES	4
#define SHADOWS		3
#define MAX_NESTING	2
#define MAX_STEP_KINDS	40
#define MAX_WORK_STEPS	20000

/* The cleaner reads a chunk more often than this before it gives it up. */
#define FLAKY_FAULTS	5

/* What one history is like. Its seed chooses all of it. */
struct history {
	u64 seed;
	unsigned int chunk_shift;
	u64 sectors, most_sectors;	/* of the volume */
	u64 disk_sectors;
	unsigned int steps;
	unsigned int snapshots;		/* at most */
	unsigned int ranks;
	unsigned int laziness;		/* lazy snapshots in 8 */
	unsigned int write_chunks;	/* at most, in one write */
	unsigned int crash_odds;
	unsigned int relapse_odds;	/* against crashes in a recovery */
	unsigned int disks;		/* at the start */
	unsigned long cold;		/* which of those */
	unsigned int intrusion_odds;	/* against other steps inside a transfer; 0 for none */
	unsigned int fault_odds;	/* against a transfer failing; 0 for no faults */
	unsigned int failing;		/* a mask of the directions that do */
	bool continues;			/* without a failed pool; its master has no faults */
	bool rots;			/* slots do, for good */
	bool cramped;			/* the pool seldom grows, and often may not evict */
	bool starved;			/* the caches often get no memory */
	unsigned int weights[MAX_STEP_KINDS];
};

/* Sectors of the volume if @id is 0, and else of that snapshot's overlay. */
struct range {
	u64 id;
	u64 sector;
	unsigned int sectors;
};

struct shadow {
	struct thr_pin pin;		/* id 0 if it is closed */
	struct thr_view view;
	unsigned int users;
};

enum stage { STAGE_IDLE, STAGE_READ, STAGE_COMMIT, STAGE_RELEASE };

/* Writes on their way, with the step that they take next. */
struct flight {
	enum stage stage;
	bool running;			/* a caller further up is inside that step */
	bool direct;			/* it has no batch */
	bool fua;
	bool excused;			/* one of its steps met a fault */
	int error;			/* of the commit */
	struct shadow *shadow;		/* or NULL for the volume */
	struct thr_batch batch;
	struct drive_request requests[FLIGHT_WRITES];
	u32 stamps[FLIGHT_WRITES];
	unsigned int count;
};

enum rot { ROT_NONE, ROT_DUE, ROT_DONE };

struct world {
	const struct history *history;
	struct rig rig;
	struct ramdisk *master;
	struct model model;
	u64 seed;
	u64 crash_seed;			/* apart, so that crashes do not steer the steps */
	unsigned int depth;		/* of forks */
	unsigned int crash_odds;	/* against a crash at a write; 0 for none */
	bool wrote;			/* since the last flush */
	bool serving;			/* other steps may intrude */
	unsigned int nesting;
	bool wants_room;		/* a write to the volume has asked for some */

	bool armed;			/* faults may happen */
	bool excused;			/* one has, in this step */
	bool may_fail;			/* one has hit the fast tier since the opening */
	unsigned int master_faults, pool_faults;	/* in this step */
	struct ramdisk *absent;		/* it fails the next @outage transfers */
	unsigned int outage;
	enum rot rot;
	unsigned int reads_to_rot;
	bool rot_is_data;

	struct flight flights[FLIGHTS];
	struct shadow shadows[SHADOWS];
	/* One for each level of nesting. */
	struct thr_batch batches[MAX_NESTING + 1];
	struct range reads[MAX_NESTING + 1];
};

/* What the histories came across, so that a run can show what it tested. */
enum event {
	EVENT_CRASH,
	EVENT_RECOVERY_CRASH,
	EVENT_SURVIVOR,
	EVENT_INTRUSION,
	EVENT_CAPTURE,
	EVENT_REDIRECT,
	EVENT_OVERLAY,
	EVENT_RESTORE,
	EVENT_REPACK,
	EVENT_GROWTH,
	EVENT_DEVICE,
	EVENT_ABANDON,
	EVENT_PACKED,
	EVENT_HIDDEN_BASE,
	EVENT_LATE_RANK,
	EVENT_COLD,
	EVENT_EVACUATION,
	EVENT_SCRUB,
	EVENT_SEALED,
	EVENT_NOTICED,
	EVENT_LOST,
	EVENT_FULL,
	EVENT_EVICTION,
	EVENT_RUN,
	EVENT_LAST_RESORT,
	EVENT_FAULT,
	EVENT_ERROR,
	EVENT_FAILURE,
	EVENT_ROT,
	EVENT_FLAGGED,
	EVENT_ROTTEN_REDIRECT,
	EVENT_ROTTEN_CAPTURE,
	EVENT_HOLE,
	EVENT_UNREADABLE,
	EVENT_RETURN,
	EVENT_SETBACK,
	EVENT_BYPASS,
	EVENT_BYPASSED_WRITE,
	EVENT_DROPPED,
	EVENT_REFUSED_TAKE,
	EVENTS
};

extern u64 events[EVENTS];
extern bool verbose;

/* world.c */
__printf(2, 3) void trace(const struct world *world, const char *format, ...);
/* The master, and then the pool's. */
struct ramdisk **disk_of(struct world *world, unsigned int i);
void run_history(const struct history *history);
/* A copy that is not open yet, and that must go before @world changes. */
struct world *world_fork(struct world *world, bool power_cut);
void world_destroy(struct world *world);
/* Opens the pool again with the rig's config, after a pause or a power cut. */
void world_reopen(struct world *world, bool power_cut);

/* steps.c */
void choose_weights(struct history *history, u64 *seed);
void choose_settings(struct world *world);
/* Does a random one of the steps that are possible now. */
void take_step(struct world *world);
/* Lands all writes, and keeps other steps out until world->serving is set again. */
bool stop_serving(struct world *world, const char *why);
/* Returns false if a fault kept it from finishing. */
bool work_off(struct world *world, unsigned int jobs);
/* Deletes everything, which must leave the pool empty. */
void wind_up(struct world *world);

/* devices.c */
bool step_suspend(struct world *world);
bool step_reload(struct world *world);
bool step_power_cut(struct world *world);
bool step_evacuate(struct world *world);

/* io.c. A step returns false, having done nothing, if it is not possible now. */
bool step_write(struct world *world);
bool step_launch(struct world *world);
bool step_advance(struct world *world);
bool step_flush(struct world *world);
bool step_discard(struct world *world);
bool step_read(struct world *world);
bool land_flights(struct world *world, bool overlays_too);

/* snapshots.c */
bool step_take(struct world *world);
bool step_delete(struct world *world);
bool step_rank(struct world *world);
bool step_hold(struct world *world);
bool step_reset(struct world *world);
bool step_restore(struct world *world);
bool step_shadow(struct world *world);
bool step_usage(struct world *world);
void take_snapshot(struct world *world);
/* Returns whether the restore has begun. */
bool restore_snapshot(struct world *world, const struct model_snapshot *snapshot);
void close_shadow(struct world *world, struct shadow *shadow);
void close_shadows(struct world *world);
void delete_snapshot(struct world *world, struct model_snapshot *snapshot);
void delete_snapshots(struct world *world);

/* evict.c */
bool step_squeeze(struct world *world);
/* Returns whether a write that lacked space should try again. @waiter is its shadow, or NULL. */
bool make_room(struct world *world, struct shadow *waiter);
bool may_be_revoked(struct world *world, const struct shadow *shadow);
void follow_eviction(struct world *world);

/* outage.c */
bool step_outage(struct world *world);
void note_bypassed_write(struct world *world, u64 sector, unsigned int sectors);
/* For a crash while the pool was bypassed. */
void follow_lost_trail(struct world *world);

/* holes.c */
bool step_spoil(struct world *world);
bool step_audit(struct world *world);
/* Overwrites each chunk that may be lost. */
void heal_volume(struct world *world);

/* tamper.c */
bool step_tamper(struct world *world);
bool step_watch(struct world *world);

/* faults.c */
bool is_flagged(struct thr_pool *pool, u64 id);
extern struct world *running;	/* whose allocations may fail */
bool allocation_fails(gfp_t flags);
bool transfer_fails(struct world *world, const struct transfer *transfer);
bool step_rot(struct world *world);
bool tolerate(struct world *world, const char *file, int line, const char *text, int value, int low,
	      int high);
/* Like expect_within() and expect_ok(), but false for an error that a fault excuses. */
#define yields(world, call, low, high)	tolerate(world, __FILE__, __LINE__, #call, call, low, high)
#define succeeds(world, call)		tolerate(world, __FILE__, __LINE__, #call, call, 0, 0)

/* corners.c */
void repack_to_a_quiet_disk(void);
void two_superblocks_in_the_cache(void);
void one_superblock_left(void);
void redirect_in_doubt(void);
void read_across_a_restore(void);
void arm_under_the_cleaner(void);
void unreadable_redirect(void);

/* returns.c */
void mend_a_long_record(void);
void first_redirect_in_doubt(void);
void restore_in_doubt(void);
void fail_in_an_evacuation(void);
void no_room_for_the_trail(void);

/* verify.c */
/* Would a user see it? */
bool find_snapshot(struct world *world, u64 id, struct thr_snapshot *snapshot);
void verify_data(const struct content *content, const char *what, u64 id, u64 sector,
		 unsigned int sectors, const void *data);
/* The bare master against the volume, or with @crashed against all that it may be. */
void verify_master(struct world *world, bool crashed);
void verify_changes(struct world *world, u64 *seed);
/* By the offline checker. It may take a checkpoint, and no fault may be armed. */
void verify_structure(struct world *world);
/* These two return whether all could be read. */
bool verify_volume(struct world *world, bool crashed);
bool verify_snapshot(struct world *world, struct model_snapshot *wanted, bool crashed);
/* All of it. With @crashed, the model then takes on the outcome. */
void verify_world(struct world *world, bool crashed);

static inline u64 pick(struct world *world, u64 limit)
{
	return random_below(&world->seed, limit);
}

static inline bool chance(struct world *world, u64 odds)
{
	return one_in(&world->seed, odds);
}

static inline struct stretch chunk_at(const struct world *world, u64 chunk)
{
	unsigned int shift = world->history->chunk_shift;

	return (struct stretch){ chunk << shift, 1U << shift };
}

static inline bool next_chunk(struct stretch *chunk, const struct content *content)
{
	chunk->sector += chunk->sectors;
	return chunk->sector < content->sectors;
}

static inline bool has_failed(const struct world *world)
{
	return world->rig.pool && thr_pool_failed(world->rig.pool);
}

/* The chunks that these sectors are in. */
static inline struct stretch chunks_of(const struct world *world, u64 sector, unsigned int sectors)
{
	u64 size = 1U << world->history->chunk_shift, first = round_down(sector, size);

	return (struct stretch){ first, round_up(sector + sectors, size) - first };
}

static inline bool is_bypassed(const struct world *world)
{
	return world->rig.pool && world->rig.pool->trail;
}

static inline bool is_taking(const struct world *world)
{
	return world->model.change.kind == CHANGE_TAKE ||
	       world->model.change.kind == CHANGE_RESTORE;
}

/* A job that met a fault reports it only when the others are done. */
static inline bool has_setback(const struct world *world)
{
	const struct thr_work *work = &world->rig.pool->work;

	return work->broken || work->broken_parts || work->swept || work->scrub.fast_is_silent ||
	       (work->sweep.from && work->sweep.error);
}

/* Would another thread get through what takes commit_lock, or work_lock too? */
static inline bool may_commit(const struct world *world)
{
	return !world->rig.pool->commit_lock.held;
}

static inline bool may_work(const struct world *world)
{
	return may_commit(world) && !world->rig.pool->work_lock.held;
}

/* The model follows one change to the snapshots at a time. */
static inline bool may_change(const struct world *world)
{
	return may_commit(world) && !world->model.change.kind;
}

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The model: one stamp for each sector of the volume, of each snapshot and of
 * each overlay. Workers read and write every open device, while the main thread
 * takes steps that send messages and change tables.
 */
#ifndef TESTS_MODEL_H
#define TESTS_MODEL_H

#include <pthread.h>

#include "stamp.h"
#include "volume.h"

#define VOLUME		"model"
#define WORKERS		4
#define STEP_REQUESTS	24
#define MAX_SNAPSHOTS	10
#define MAX_SHADOWS	3
#define COLD		2
#define NEVER		(~0ULL)

/* In an overlay: the snapshot shows through. */
#define STAMP_UNWRITTEN	(STAMP_GARBAGE - 1)
/* Of a write past the volume. */
#define STAMP_BARE	(STAMP_GARBAGE - 2)

struct request {
	struct device *device;		/* NULL once it is over */
	__u64 start, count;
	bool write;
	__u32 stamp;
	__u64 began, ended;		/* by the model's clock */
};

struct snapshot {
	__u64 id;			/* 0 if the slot is free */
	__u64 sectors;
	unsigned int rank;
	unsigned int opened;
	bool held;
	__u32 *content;
	__u32 *overlay;			/* may be NULL */

	/*
	 * The writes that raced with taking it, in the order they began. Their
	 * sectors are undecided until first read, and all the decisions must fit
	 * one instant, which lies between @after and @before.
	 */
	struct request racers[STEP_REQUESTS];
	unsigned int nr_racers;
	bool *undecided;
	__u64 after, before;

	/* The model's counts of writes: ended before it, and begun by its end. */
	__u32 *ended, *begun;
};

struct device {
	char name[16];
	int fd;
	bool usable;			/* by workers */
	bool writable;
	__u64 sectors;
	struct snapshot *snapshot;	/* NULL for the volume, and if closed */
};

struct model {
	/* Fixed after the start. */
	const char *master_path;
	const char *devices[COLD + 1];	/* of the pool: only the first, or all */
	const char *on_full;		/* NULL unless the pool is meant to fill */
	int master;
	__u64 capacity;			/* of the master */
	unsigned int chunk, block;	/* in sectors */
	__u32 *initial;

	/* The main thread's own. */
	__u64 random;
	const char *mode;
	bool fixed_mode;
	bool drained;			/* and only in cow mode since */
	unsigned int restores;		/* since the last drain */
	__u64 last_id, evicted;
	const char *left_out;		/* of the table, after its evacuation */
	bool lazy;			/* most snapshots are */
	__u64 most_packed, most_cold, evacuations;
	__u64 lost, damaged;		/* by bare writes: snapshots, and the status's count */

	pthread_mutex_t lock;		/* guards the rest, and what snapshots contain */
	__u32 *content;
	__u32 *begun, *ended;		/* writes to the volume, for each chunk */
	struct device volume, shadows[MAX_SHADOWS];
	struct snapshot snapshots[MAX_SNAPSHOTS];
	struct snapshot *taking;
	struct request requests[WORKERS];
	__u64 clock;
	__u64 writes, refused, compared, raced;
};

extern struct model model;

/* workers.c */
void start_workers(void);
/* Lets the workers make a step's requests, and returns once a few have begun. */
void release_workers(void);
void wait_for_workers(void);
void set_usable(struct device *device, bool usable);

/* content.c. These need the lock. */
void note_write_began(const struct request *request);
void note_write_ended(const struct request *request, const __u32 *found);
void compare(struct device *device, __u64 start, __u64 count, const __u32 *found);
/* These take it. Nothing may write to a device while all of it is verified. */
void verify_device(struct device *device);
/* Returns whether @chunk gave an I/O error, which no other may. */
bool verify_device_but(struct device *device, __u64 chunk);
void verify_master(void);
void begin_snapshot(struct snapshot *snapshot);
void end_snapshot(struct snapshot *snapshot, __u64 id);
void forget_snapshot(struct snapshot *snapshot);
void note_restore(const struct snapshot *source);
void verify_changes(const struct snapshot *older, const struct snapshot *newer);

/* steps.c */
void activate(void);
void take_step(void);
void finish(void);

#endif

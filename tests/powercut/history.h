/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What was asked of a volume and what it acknowledged. The history lives in a
 * file that a power cut does not touch: a state, then the events since.
 */
#ifndef TESTS_HISTORY_H
#define TESTS_HISTORY_H

#include "stamp.h"
#include "volume.h"

/* The last chunk is partial, at any chunk size but one sector. */
#define SECTORS		6001
#define MAX_SNAPSHOTS	6

enum target { TO_VOLUME, TO_OVERLAY, TARGETS };
enum mode { MODE_COW, MODE_ROW, MODE_AUTO, MODES };

/* A cut may leave the durable stamp, or that of any write since. */
struct sector {
	__u32 now;
	__u32 durable;
	__u32 since;			/* higher stamps came later */
	bool zeroed;			/* by one of the later writes */
};

struct snapshot {
	__u64 id;			/* 0 if the slot is free */
	bool held;
	__u32 content[SECTORS];
};

enum event_type {
	EVENT_NONE,
	/* Recorded before the request is made. */
	EVENT_WRITE,
	EVENT_INTENT,			/* of one of the messages below */
	EVENT_MODE,
	/* Recorded once it was acknowledged. */
	EVENT_FUA,
	EVENT_FLUSH,
	EVENT_SNAPSHOT,
	EVENT_RESTORE,
	EVENT_DELETE,
	EVENT_RESET,
	EVENT_RELEASE,
	EVENT_HOLD,
	EVENT_DRAIN,
	/* The rest. */
	EVENT_REFUSED,			/* the intent came to nothing */
	EVENT_EVICTED,
	EVENT_OVERLAY,			/* a snapshot is about to get one */
};

struct event {
	enum event_type type;
	enum event_type intended;
	enum target target;
	enum mode mode;
	__u32 start, count, stamp;
	__u64 id;			/* the snapshot that it is about */
	__u64 new_id;
};

struct state {
	struct sector sectors[TARGETS][SECTORS];
	struct snapshot snapshots[MAX_SNAPSHOTS + 1];	/* the last one is for verify() */
	struct event intent;		/* not answered yet */
	__u64 overlay;			/* the one snapshot that may have one */
	__u64 last_id;
	__u64 evicted;
	__u32 last_stamp;		/* a stamp's lowest bit is its target */
	enum mode mode;
	bool complete;			/* the master is promised to be */
};

/* What does not change from boot to boot. */
struct setup {
	const char *volume, *master, *pool, *history;
	const char *spare, *cold;	/* further devices, of the large pool */
	unsigned int chunk;
	__u64 sectors;
	bool small;			/* the pool fills */
};

extern struct state state;
extern struct setup setup;

/* tests/powercut/run looks for this word. */
#define violation(format, ...) die("violation: %s: " format, setup.volume, ##__VA_ARGS__)

/* Also over the free slots. It declares the variable "snapshot". */
#define for_each_slot() \
	for (struct snapshot *snapshot = state.snapshots; \
	     snapshot <= state.snapshots + MAX_SNAPSHOTS; snapshot++)

/* history.c */
void load_history(void);
/* Replaces the history by the present state. */
void save_state(void);
void apply(const struct event *event);
/* Appends to the history, and applies. */
void record(const struct event *events, unsigned int count);
/* A free slot for @id 0. NULL if there is none. */
struct snapshot *find_snapshot(__u64 id);

/* main.c */
/* @left_out is NULL, or a device that has been evacuated. */
int load_table(const char *left_out);
/* Of the device that shows state.overlay. */
const char *overlay_name(void);
/* Enough has happened for a cut to be worth while. */
void report_ready(void);

/* verify.c */
void verify(__u64 *random);

/* work.c. It never returns. @mode is MODES to keep changing it. */
void work(__u64 *random, enum mode mode);

/* files.c. The second never returns. */
void verify_file_system(const char *type);
void work_on_files(const char *type, __u64 *random);

#endif

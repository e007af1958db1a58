/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Processes that use a volume without regard for each other, while the first
 * pulls it from under them. Any request may fail, but none may give wrong data.
 */
#ifndef TESTS_RACE_H
#define TESTS_RACE_H

#include <stdatomic.h>

#include "stamp.h"
#include "volume.h"

#define VOLUME		"race"
#define SECTORS		2048
#define WRITERS		2
#define LANE		(SECTORS / WRITERS)
#define MAX_REQUEST	64

/* Of every sector of the base, a held snapshot that is taken first. */
#define BASE_STAMP	1
/* After a write that failed, or a restore. */
#define STAMP_UNKNOWN	STAMP_GARBAGE

enum tally { WRITES, READS, SHADOW_READS, MESSAGES, ERRORS, TALLIES };

/* In memory that all the processes share. */
struct shared {
	atomic_bool stop;
	atomic_bool stand_back;		/* so that a removal finds the devices closed */
	atomic_uint restores_begun, restores_ended;
	atomic_ulong tally[TALLIES];
	atomic_uint heard;		/* a bit for each kind of message that met the volume */

	/* Each writer has a lane of the volume, known as of that many restores. */
	__u32 content[SECTORS];
	unsigned int restores_seen[WRITERS];
};

struct setup {
	const char *master, *pool, *cold;
	const char *module;		/* its file */
	bool disks_fail;
	__u64 base;
	__u64 random;
};

extern struct shared *shared;
extern struct setup setup;

static inline __u64 below(__u64 limit)
{
	return random_below(&setup.random, limit);
}

/* actors.c. Each is one turn of a process, the @number-th of its kind. */
void use_volume(unsigned int number);
void use_shadow(unsigned int number);
void send_message(unsigned int number);
bool every_message_was_heard(void);
/* Returns 0 or a negative errno, and dies of wrong data. */
int check_lane(int fd, unsigned int number, __u64 start, __u64 count);
int check_base(int fd, __u64 start, __u64 count);

/* upsets.c */
void make_disks(void);
void remove_disks(void);
int load_volume(void);
/* Leaves the volume active, if perhaps with a failed pool. */
void upset(unsigned int round);

#endif

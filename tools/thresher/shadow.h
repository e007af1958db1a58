/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Shadows. One that the user opens is NAME@SNAP. Those that the command makes
 * for its own use are NAME@SNAP@PURPOSE, and are closed once nothing uses them.
 */
#ifndef THRESHER_SHADOW_H
#define THRESHER_SHADOW_H

#include "selection.h"

/* Writable only so that a file system can replay its log; closing it drops the overlay. */
#define PURPOSE_REPLAY "replay"

struct shadows {
	struct mapping *mappings;
	size_t count;
};

/* Those of snapshot @id, or of all if it is 0. Free @shadows->mappings. */
int shadows_find(const struct volume *volume, u64 id, struct shadows *shadows);
/* Closes those that shadows_find() finds, unless one is mounted. */
int shadows_close(const struct volume *volume, u64 id);
/* Closes the command's own that are unused, as after a plain umount. */
int shadows_tidy(const struct volume *volume);

/* Names it, and returns whether it exists. @purpose is NULL for the user's. */
bool shadow_describe(struct mapping *shadow, const struct target *target, const char *purpose,
		     bool writable);
int shadow_close(const struct volume *volume, const struct mapping *shadow);

/* A snapshot, open for direct reading, that is closed even if the command is killed. */
struct reader {
	struct mapping shadow;
	int fd;
	const struct volume *volume;
	u64 id;
};

#define NO_READER { .fd = -1 }

/* With @evictable, a full pool may take the snapshot all the same, if the module can. */
int reader_open(struct reader *reader, struct volume *volume, struct snapshot *snapshot,
		bool evictable);
/* Whole sectors of the volume, into a direct_buffer(). */
int reader_read(const struct reader *reader, void *buffer, u64 offset, size_t length);
/* Fails if the snapshot has been evicted. */
int reader_check(const struct reader *reader);
void reader_close(struct reader *reader);

#endif

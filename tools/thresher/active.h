/* SPDX-License-Identifier: GPL-2.0-only */
/* Volumes and snapshots as the kernel has them. These return a status. */
#ifndef THRESHER_ACTIVE_H
#define THRESHER_ACTIVE_H

#include "device.h"
#include "files.h"
#include "mapper.h"

#define VOLUME_UUID_PREFIX "THRESHER-"

/* How long a program that has a volume open is waited for. */
#define OPENER_TRIES	50
#define OPENER_RETRY_US	200000

/* A volume's table. */
struct layout {
	u64 sectors;
	dev_t master;
	u64 chunk;		/* in bytes */
	char mode[8];
	/* These four are for one activation. */
	bool accept_changed_master, keep_master;
	u64 abandoned, outages;
	struct {
		dev_t dev;
		bool cold;
	} devices[MAX_MEMBERS];
	unsigned int count;
};

struct snapshot {
	u64 id, sectors;
	s64 time;
	unsigned int rank;
	char name[SNAPSHOT_NAME_SIZE];
	char label[SNAPSHOT_NAME_SIZE];	/* its name, or else its id */
	char flags[96];
};

struct volume {
	char name[VOLUME_NAME_SIZE];
	struct mapping state;		/* with the status line */
	struct layout layout;
	struct snapshot *snapshots;	/* after volume_list() */
	size_t count;
};

/* Copies NAME or /dev/mapper/NAME to @name, if it is valid. */
int volume_name(const char *text, char *name);
/* Sets *@active. It is an error only if another kind of device has the name. */
int volume_try(const char *text, struct volume *volume, bool *active);
/* Explains that it is not active. */
int volume_missing(const char *name);
int volume_open(const char *text, struct volume *volume);
void volume_close(struct volume *volume);
int volume_refresh(struct volume *volume);
/* Neither mounted nor open in any program. */
int volume_check_closed(struct volume *volume);
/* Explains that a program has a volume or a shadow open. */
int mapping_busy(const struct mapping *mapping);
/* Opens the first operand under LOCK_TABLE, and calls @run if that works. */
int with_table_locked(const struct args *args,
		      int (*run)(const struct args *args, struct volume *volume));
/* The active volumes, and with @recorded the others too. */
int volume_names(struct names *names, bool recorded);

typedef int (*volume_fn)(const struct args *args, const char *name, void *context);
/* Calls @visit for each operand, or for all volumes if there is none. Goes on after failures. */
int visit_volumes(const struct args *args, bool recorded, volume_fn visit, void *context);

/* The value in a line of key=value, or "". */
char *field_text(char *value, size_t size, const char *line, const char *key);
u64 field_number(const char *line, const char *key);
#define STATUS_TEXT(volume, key) \
	field_text((char [TEXT_SIZE]) {}, TEXT_SIZE, (volume)->state.line, key)

static inline u64 status_number(const struct volume *volume, const char *key)
{
	return field_number(volume->state.line, key);
}

static inline bool status_is(const struct volume *volume, const char *key, const char *value)
{
	return !strcmp(STATUS_TEXT(volume, key), value);
}

/* After an upgrade, the module that is loaded may know neither witnesses nor seals. */
static inline bool has_witnesses(const struct volume *volume)
{
	return *STATUS_TEXT(volume, "witnesses");
}

/* Nor may it know outages, lost chunks, holds that yield, evictable shadows and make_room. */
static inline bool has_outages(const struct volume *volume)
{
	return *STATUS_TEXT(volume, "outage");
}

/* The pool has failed, and the kernel is trying to get it back. */
static inline bool in_outage(const struct volume *volume)
{
	return has_outages(volume) && !status_is(volume, "outage", "none");
}

/* What the master lacks, by a status line. */
static inline u64 pending_sectors(const char *status)
{
	return field_number(status, "redirected_sectors") +
	       field_number(status, "restoring_sectors");
}

/* Returns the device's position, or @layout->count. */
unsigned int layout_find(const struct layout *layout, dev_t dev);
/* These two return a negative errno, for mapper_fail(). */
int layout_create(const char *name, const struct layout *layout);
int layout_reload(const struct volume *volume, const struct layout *layout);

int volume_list(struct volume *volume);
struct snapshot *snapshot_by_id(const struct volume *volume, u64 id);
struct snapshot *snapshot_by_name(const struct volume *volume, const char *name);
int snapshot_find(const struct volume *volume, const char *spec, struct snapshot **snapshot);
bool snapshot_is(const struct snapshot *snapshot, const char *flag);
int check_snapshot_name(const struct volume *volume, const char *name);
int parse_rank(const char *text, unsigned int *rank);

struct request {
	unsigned int rank;	/* 0 for a lazy one */
	const char *name;	/* or NULL */
	bool freeze;
};

/* Prints nothing, and returns a negative errno. */
int snapshot_request(const struct volume *volume, const struct request *request, u64 *id);
int snapshot_take(const struct volume *volume, const struct request *request, u64 *id);

/* In bytes. */
struct extents {
	struct extent {
		u64 start, length;
	} *extents;
	size_t count;
	u64 total;
};

/* Joins it to the last one if they touch. */
void extents_add(struct extents *extents, u64 start, u64 length);
/* Adds a reply's lines of start= and sectors=. Returns the sector after the last, or 0. */
u64 extents_parse(struct extents *extents, char *reply);
int volume_changes(const struct volume *volume, u64 one, u64 other, struct extents *extents);

#endif

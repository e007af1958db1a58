/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Device-mapper. These print nothing, so they are safe while a file system is
 * frozen: they return a negative errno, which mapper_fail() explains.
 */
#ifndef THRESHER_MAPPER_H
#define THRESHER_MAPPER_H

#include "cli.h"

#define MAPPER_NAME_SIZE	128
#define MAPPER_LINE_SIZE	4096
#define MAPPER_FOLDER		"/dev/mapper/"
#define VOLUME_TARGET		"thresher"
#define SHADOW_TARGET		"thresher-shadow"
/* As kpartx has it: then come the number, a dash and the UUID of the whole. */
#define PARTITION_UUID_PREFIX	"part"

/* A device with one target. */
struct mapping {
	char name[MAPPER_NAME_SIZE];
	char uuid[MAPPER_NAME_SIZE + 1];
	dev_t dev;
	bool suspended, read_only;
	int openers;
	u64 sectors;
	char target[32];		/* empty if it has no table */
	char line[MAPPER_LINE_SIZE];	/* of the table or the status */
};

/* What was last refused, in the kernel's words if it logged any. */
const char *mapper_cause(int error);
int mapper_advise(int error);
/* Prints "WHAT: cause", and the cure if it knows one. Gives a status. */
#define mapper_fail(error, format, ...) ({					\
	int error_ = (error);							\
										\
	complain("", format ": %s", ##__VA_ARGS__, mapper_cause(error_));	\
	mapper_advise(error_) ?: STATUS_FAILED;					\
})

/* -ENXIO if there is no such device. */
int mapper_table(const char *name, struct mapping *mapping);
int mapper_status(const char *name, struct mapping *mapping);
/* The tables of all devices of a target, by name. Free *@mappings. */
int mapper_list(const char *target, struct mapping **mappings, size_t *count);

/* A linear or crypt line of a table. In sectors. */
struct segment {
	u64 start, sectors, offset;
	dev_t dev;
	bool encrypted;
};

int mapper_segments(const char *name, void (*visit)(const struct segment *segment, void *context),
		    void *context);

/* Free *@reply, which is set only on success. @reply may be NULL. */
__printf(3, 4)
int mapper_message(const struct mapping *mapping, char **reply, const char *format, ...);

/* Sets @mapping->dev. Unless it is a volume or a partition, udev only links it in /dev/mapper. */
int mapper_create(struct mapping *mapping);
/*
 * Swaps the table in one step that a kill cannot split. Waiting writes are kept.
 * If the new one loads but does not start, it tries to go back to @old.
 */
int mapper_reload(const struct mapping *mapping, const struct mapping *old);
int mapper_suspend(const struct mapping *mapping, bool freeze);
/* udev is told, but waited for only in mapper_sync(). */
int mapper_resume(const struct mapping *mapping);
void mapper_sync(void);

/*
 * Loads the table of a device that need not be new, and does not start it: that
 * claims what it names. Neither waits for udev, so a rule can call them.
 */
int mapper_claim(struct mapping *mapping);
int mapper_unclaim(const struct mapping *mapping);

enum removal { REMOVE_ONCE, REMOVE_RETRY, REMOVE_WHEN_CLOSED };
int mapper_remove(const struct mapping *mapping, enum removal how);

#endif

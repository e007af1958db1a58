/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Device-mapper through its ioctls, for one thread. An int is 0 or a negative
 * errno; a function that returns no error dies of it.
 */
#ifndef TESTS_DM_H
#define TESTS_DM_H

#include <linux/dm-ioctl.h>
#include <sys/ioctl.h>

#include "util.h"

/* The text of the last message's reply. */
extern char dm_reply[];

/* Makes dm_activate() suspend the old table with these; see dm_suspend(). */
extern unsigned int dm_reload_flags;

/* Creates the device if need be, loads a table of one target, and resumes. */
int dm_activate(const char *name, bool writable, __u64 sectors, const char *target,
		const char *format, ...);
void dm_remove(const char *name);
/* @flags: DM_NOFLUSH_FLAG, DM_SKIP_LOCKFS_FLAG */
void dm_suspend(const char *name, unsigned int flags);
void dm_resume(const char *name);
int dm_open(const char *name, bool writable);
/* For those who expect errors: an ioctl that takes only a name, and an open. */
int dm_command(unsigned long command, const char *name, unsigned int flags);
int dm_try_open(const char *name, bool writable);
int dm_message(const char *name, const char *format, ...);
/* The status line, until the next call of anything here. */
const char *dm_status(const char *name);

#endif

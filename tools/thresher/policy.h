/* SPDX-License-Identifier: GPL-2.0-only */
/* Which snapshots rotation takes and keeps. It reads no clock and no device. */
#ifndef THRESHER_POLICY_H
#define THRESHER_POLICY_H

#include "basics.h"

enum class { FREQUENT, HOURLY, DAILY, WEEKLY, MONTHLY, YEARLY, CLASSES };

extern const char *const class_names[CLASSES];

struct policy {
	u64 counts[CLASSES];
	u64 frequent_period;	/* in seconds */
	bool drop_damaged, drop_sent;
};

enum fate {
	KEEP_FOREIGN,		/* rotation did not name it */
	KEEP_COUNTED,		/* see places */
	KEEP_NO_COUNTS,
	KEEP_HELD,
	KEEP_OPEN,
	KEEP_BASE,
	KEEP_NEWEST,
	DROP_EXPIRED,
	DROP_DAMAGED,
	DROP_SENT,
};

struct verdict {
	/* From verdict_init(). */
	bool managed;
	s64 periods[CLASSES];

	/* From the caller. */
	bool held, open, damaged, sent;
	bool base;		/* the next incremental stream needs it */

	/* From policy_judge(). */
	unsigned int places[CLASSES];	/* 1 for the newest of its class; 0 if not one */
	unsigned int rank;		/* that goes with its places, or 0 */
	enum fate fate;
};

static inline bool is_dropped(const struct verdict *verdict)
{
	return verdict->fate >= DROP_EXPIRED;
}

/* The name of a snapshot taken at @time. @attempt counts the names that were taken. */
void policy_name(char *name, s64 time, unsigned int attempt);
void verdict_init(struct verdict *verdict, const struct policy *policy, const char *name);

/*
 * Judges a volume's snapshots, given in the order of their ids. A snapshot is
 * due if, judged as the last of them, it would get a rank.
 */
void policy_judge(const struct policy *policy, struct verdict *verdicts, size_t count);

#endif

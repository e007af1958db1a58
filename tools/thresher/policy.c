// SPDX-License-Identifier: GPL-2.0-only
/*
 * Each class keeps the first snapshot of each of its last so many periods that
 * have one. The first, because then a snapshot's classes, and so its rank, are
 * known when it is taken. Periods that have one, so that downtime expires
 * nothing. "Last" goes by id and not by time, so a clock that jumps cannot make
 * new snapshots look old.
 *
 * A snapshot's time is the one in its name, which a slow hook does not move
 * into the next period, and which a stream carries to another machine.
 */

#include <time.h>

#include "policy.h"
#include "text.h"

#define NAME_FORMAT	"auto-%Y%m%dT%H%M%SZ"
#define HOUR		3600LL
#define DAY		(24 * HOUR)

const char *const class_names[CLASSES] = {
	"frequent", "hourly", "daily", "weekly", "monthly", "yearly",
};

void policy_name(char *name, s64 time, unsigned int attempt)
{
	time_t when = time;
	struct tm utc = {};
	size_t length;

	gmtime_r(&when, &utc);
	length = strftime(name, SNAPSHOT_NAME_SIZE, NAME_FORMAT, &utc);
	if (attempt)
		snprintf(name + length, SNAPSHOT_NAME_SIZE - length, ".%u", attempt);
}

/* Only a name that policy_name() would give counts. */
static bool name_time(const char *name, time_t *time)
{
	char again[SNAPSHOT_NAME_SIZE];
	struct tm utc = {};
	const char *rest = strptime(name, NAME_FORMAT, &utc);
	u64 attempt = 0;

	if (!rest || (*rest && !parse_number(rest + 1, &attempt)))
		return false;
	*time = timegm(&utc);
	policy_name(again, *time, attempt);
	return !strcmp(name, again);
}

static s64 floor_div(s64 value, s64 divisor)
{
	return value / divisor - (value % divisor < 0);
}

void verdict_init(struct verdict *verdict, const struct policy *policy, const char *name)
{
	s64 frequent = (s64)policy->frequent_period, wall, day;
	struct tm local;
	time_t time;

	*verdict = (struct verdict){};
	if (!name_time(name, &time) || !localtime_r(&time, &local))
		return;
	verdict->managed = true;
	wall = time + local.tm_gmtoff;
	day = floor_div(wall, DAY);

	/* By the instant that they start, so the hour that autumn repeats is two hours. */
	verdict->periods[FREQUENT] = floor_div(wall, frequent) * frequent - local.tm_gmtoff;
	verdict->periods[HOURLY] = floor_div(wall, HOUR) * HOUR - local.tm_gmtoff;
	verdict->periods[DAILY] = day;
	/* Weeks start on Monday, and day 0 was a Thursday. */
	verdict->periods[WEEKLY] = floor_div(day + 3, 7);
	verdict->periods[MONTHLY] = local.tm_year * 12LL + local.tm_mon;
	verdict->periods[YEARLY] = local.tm_year;
}

static u64 lifetime(const struct policy *policy, enum class class)
{
	const u64 lengths[CLASSES] = {
		policy->frequent_period, HOUR, DAY, 7 * DAY, 365 * DAY / 12, 365 * DAY,
	};

	return policy->counts[class] * lengths[class];
}

/*
 * Frequent is rank 1 and yearly rank 6, unless the counts make a class outlive
 * a coarser one. Then they trade ranks, since expiry is free only if lower
 * ranks go sooner.
 */
static void assign_ranks(const struct policy *policy, unsigned int *ranks)
{
	unsigned int one, other;

	for (one = 0; one < CLASSES; one++)
		ranks[one] = one + 1;
	for (one = 0; one < CLASSES; one++)
		for (other = 0; other < CLASSES; other++)
			if (policy->counts[one] && ranks[one] > ranks[other] &&
			    lifetime(policy, one) < lifetime(policy, other))
				swap(ranks[one], ranks[other]);
}

static bool is_unwanted(const struct policy *policy, const struct verdict *verdict)
{
	return (policy->drop_damaged && verdict->damaged) ||
	       (policy->drop_sent && verdict->sent && !verdict->base);
}

/* The snapshot after @verdict that stands for its period so far. */
static struct verdict *find_holder(struct verdict *verdict, struct verdict *end, enum class class)
{
	struct verdict *other;

	for (other = verdict + 1; other < end; other++) {
		if (!other->places[class])
			continue;
		if (other->periods[class] == verdict->periods[class])
			return other;
		/* A clock that is set back repeats its hours, but a date has one daily. */
		if (class < DAILY)
			break;
	}
	return NULL;
}

static void fill_class(const struct policy *policy, struct verdict *verdicts, size_t count,
		       enum class class)
{
	unsigned int placed = 0;
	size_t i = count;

	while (policy->counts[class] && i--) {
		struct verdict *verdict = &verdicts[i], *holder;

		if (!verdict->managed || is_unwanted(policy, verdict))
			continue;
		holder = find_holder(verdict, verdicts + count, class);
		if (holder)
			swap(verdict->places[class], holder->places[class]);
		else if (placed < policy->counts[class])
			verdict->places[class] = ++placed;
		else if (class < DAILY)
			break;
	}
}

static enum fate decide(const struct policy *policy, const struct verdict *verdict, bool newest)
{
	if (!verdict->managed)
		return KEEP_FOREIGN;
	if (verdict->rank)
		return KEEP_COUNTED;
	if (verdict->held)
		return KEEP_HELD;
	if (verdict->open)
		return KEEP_OPEN;
	if (verdict->base)
		return KEEP_BASE;
	if (is_unwanted(policy, verdict))
		return policy->drop_damaged && verdict->damaged ? DROP_DAMAGED : DROP_SENT;
	/* An empty file must not be the way to lose everything. */
	if (!memcmp(policy->counts, (u64 [CLASSES]) {}, sizeof(policy->counts)))
		return KEEP_NO_COUNTS;
	return newest ? KEEP_NEWEST : DROP_EXPIRED;
}

void policy_judge(const struct policy *policy, struct verdict *verdicts, size_t count)
{
	unsigned int ranks[CLASSES], class;
	bool newest = true;
	size_t i;

	for (i = 0; i < count; i++)
		memset(verdicts[i].places, 0, sizeof(verdicts[i].places));
	for (class = 0; class < CLASSES; class++)
		fill_class(policy, verdicts, count, class);

	assign_ranks(policy, ranks);
	while (i--) {
		struct verdict *verdict = &verdicts[i];

		verdict->rank = 0;
		for (class = 0; class < CLASSES; class++)
			if (verdict->places[class])
				verdict->rank = max(verdict->rank, ranks[class]);
		verdict->fate = decide(policy, verdict, newest);
		newest &= !verdict->managed;
	}
}

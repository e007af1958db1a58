// SPDX-License-Identifier: GPL-2.0-only
/*
 * Years of rotation, by the real policy. The oracle shares none of its
 * arithmetic: it names periods with strftime(), and remembers every one.
 */

#include <time.h>

#include "policy.h"
#include "text.h"
#include "unit.h"

#define MINUTE		60LL
#define HOUR		(60 * MINUTE)
#define DAY		(24 * HOUR)
/* 2027-06-15 10:07 UTC: two years from it have a leap day. */
#define START		1813054020LL
#define END		(START + 731 * DAY)
#define MAX_KEPT	256

static const struct policy usual = { { 4, 24, 7, 4, 12, 2 }, 15 * MINUTE };

static struct {
	struct policy policy;
	struct verdict verdicts[MAX_KEPT + 1];
	struct kept {
		s64 time;
		unsigned int rank;
	} kept[MAX_KEPT];
	unsigned int count;

	unsigned int taken[CLASSES + 1];	/* by rank */
	unsigned int out_of_order, raised;
	unsigned int dropped;			/* in the last run */

	struct {
		char name[TEXT_SIZE];
		s64 firsts[MAX_KEPT];	/* a ring: the first run of each period */
		unsigned int count;
	} periods[CLASSES];
} sim;

static void begin(const char *zone, const struct policy *policy)
{
	memset(&sim, 0, sizeof(sim));
	sim.policy = *policy;
	setenv("TZ", zone, true);
	tzset();
	expect(!strcmp(zone, "UTC") || timezone || daylight, "%s is not installed", zone);
}

/*
 * Space comes back without copying if no older snapshot of its rank is left,
 * nor any of a lower rank that shares its chunks.
 */
static bool expires_in_order(unsigned int at)
{
	unsigned int rank = sim.kept[at].rank, i;

	for (i = 0; i < at; i++)
		if (sim.kept[i].rank == rank && !is_dropped(&sim.verdicts[i]))
			return false;
	for (i = at + 1; i < sim.count && sim.kept[i].rank < rank; i++)
		if (!is_dropped(&sim.verdicts[i]))
			return false;
	return true;
}

static void expire(void)
{
	unsigned int left = 0, i;

	policy_judge(&sim.policy, sim.verdicts, sim.count);
	for (i = 0; i < sim.count; i++)
		sim.out_of_order += is_dropped(&sim.verdicts[i]) && !expires_in_order(i);
	for (i = 0; i < sim.count; i++) {
		if (is_dropped(&sim.verdicts[i]))
			continue;
		sim.raised += sim.verdicts[i].rank > sim.kept[i].rank;
		sim.kept[i].rank = max(sim.kept[i].rank, sim.verdicts[i].rank);
		sim.kept[left] = sim.kept[i];
		sim.verdicts[left++] = sim.verdicts[i];
	}
	sim.dropped = sim.count - left;
	sim.count = left;
}

/* As the command does. Returns whether it took one. */
static bool rotate(s64 now)
{
	struct verdict *next = &sim.verdicts[sim.count];
	char name[SNAPSHOT_NAME_SIZE];
	bool due;

	policy_name(name, now, 0);
	verdict_init(next, &sim.policy, name);
	policy_judge(&sim.policy, sim.verdicts, sim.count + 1);
	due = next->rank;
	if (due) {
		expect(sim.count < MAX_KEPT, "at %s", name);
		sim.kept[sim.count++] = (struct kept){ now, next->rank };
		sim.taken[next->rank]++;
	}
	expire();
	return due;
}

static void note_periods(s64 now)
{
	static const char *const formats[CLASSES] = {
		"%F %R ", "%F %R", "%F", "%G %V", "%Y %m", "%Y",
	};
	unsigned int class;
	time_t when = now;
	struct tm local, hour;

	/* An hour is named in UTC, by when the local clock's minutes were zero. */
	localtime_r(&when, &local);
	when -= local.tm_min * MINUTE + local.tm_sec;
	gmtime_r(&when, &hour);
	for (class = 0; class < CLASSES; class++) {
		char name[TEXT_SIZE];
		size_t length = strftime(name, sizeof(name), formats[class],
					 class < DAILY ? &hour : &local);

		if (class == FREQUENT)
			sprintf(name + length, "%llu",
				local.tm_min * 60 / sim.policy.frequent_period);
		if (!strcmp(name, sim.periods[class].name))
			continue;
		copy_text(sim.periods[class].name, name, TEXT_SIZE);
		sim.periods[class].firsts[sim.periods[class].count++ % MAX_KEPT] = now;
	}
}

/* Exactly the first run of each of the last so many periods has a snapshot. */
static void compare_with_oracle(s64 now)
{
	bool wanted[MAX_KEPT] = {};
	unsigned int class, back, i;

	for (class = 0; class < CLASSES; class++) {
		unsigned int seen = sim.periods[class].count;

		for (back = 1, i = sim.count; back <= min_t(u64, seen, sim.policy.counts[class]);
		     back++) {
			s64 time = sim.periods[class].firsts[(seen - back) % MAX_KEPT];

			while (i && sim.kept[i - 1].time != time)
				i--;
			expect(i, "%s: the %s of %s is gone", TIME_TEXT(now), class_names[class],
			       TIME_TEXT(time));
			wanted[i - 1] = true;
		}
	}
	for (i = 0; i < sim.count; i++)
		expect(wanted[i], "%s: %s is kept", TIME_TEXT(now), TIME_TEXT(sim.kept[i].time));
}

/* With @downtime, the machine is off now and then, for up to 40 days. */
static void run_two_years(s64 step, bool downtime)
{
	s64 now;

	for (now = START; now < END; now += step) {
		if (downtime && !(random() % (20 * DAY / step)))
			now += random() % (random() % 3 ? 3 * DAY : 40 * DAY);
		rotate(now);
		note_periods(now);
		compare_with_oracle(now);
	}
}

static void two_years_expire_in_order(void)
{
	begin("Europe/Berlin", &usual);
	run_two_years(5 * MINUTE, false);
	expect(!sim.out_of_order && !sim.raised, "%u, %u", sim.out_of_order, sim.raised);
	/* One a day, the first included, though two days have 23 hours and two have 25. */
	expect(sim.taken[3] + sim.taken[4] + sim.taken[5] + sim.taken[6] == 732, "dailies");
	expect(sim.taken[5] == 22 && sim.taken[6] == 3, "%u, %u", sim.taken[5], sim.taken[6]);
}

/* Clocks that change at midnight, by half an hour or by two hours, and odd offsets. */
static void two_years_in_awkward_zones(void)
{
	static const char *const zones[] = {
		"America/Havana", "America/Santiago", "Australia/Lord_Howe", "Antarctica/Troll",
		"Pacific/Chatham",
	};
	const struct policy policy = { { 0, 6, 3, 2, 3, 2 }, 15 * MINUTE };
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(zones); i++) {
		begin(zones[i], &policy);
		run_two_years(20 * MINUTE, false);
		expect(!sim.out_of_order && !sim.raised, "in %s", zones[i]);
	}
}

static void two_years_with_downtime(void)
{
	srandom(1);
	begin("America/New_York", &usual);
	run_two_years(15 * MINUTE, true);
	expect(!sim.raised, "%u", sim.raised);
}

static void two_years_of_any_counts(void)
{
	struct policy policy = { .frequent_period = 30 * MINUTE };
	unsigned int round, class;

	srandom(2);
	for (round = 0; round < 8; round++) {
		for (class = 0; class < CLASSES; class++)
			policy.counts[class] = random() % 3 ? 1 + random() % 9 : 0;
		begin("Europe/London", &policy);
		run_two_years(97 * MINUTE, round % 2);
	}
}

static void a_class_that_lives_longer_ranks_higher(void)
{
	begin("UTC", &(struct policy){ { 0, 100, 2, 0, 3 }, 15 * MINUTE });
	run_two_years(HOUR, false);
	expect(!sim.out_of_order && !sim.taken[2], "%u, %u", sim.out_of_order, sim.taken[2]);
	expect(sim.taken[3] > 17000 && sim.taken[5] == 25, "%u, %u", sim.taken[3], sim.taken[5]);
}

static unsigned int places_filled(enum class class)
{
	unsigned int filled = 0, i;

	for (i = 0; i < sim.count; i++)
		filled += !!sim.verdicts[i].places[class];
	return filled;
}

/* Wrong for hours, by seconds or by decades, in either direction. */
static void two_years_with_a_clock_that_jumps(void)
{
	static const s64 errors[] = { 40, HOUR, 3 * DAY, 400 * DAY, 20 * 365 * DAY };
	unsigned int filled[CLASSES] = {}, class, quiet = 0, jumps = 0;
	s64 now, error = 0;

	srandom(3);
	begin("Europe/Berlin", &usual);
	for (now = START; now < END; now += 15 * MINUTE) {
		if (!(random() % (error ? 20 : 1000))) {
			error = error ? 0 :
				errors[random() % ARRAY_SIZE(errors)] * (random() % 2 ?: -1);
			jumps++;
		}
		quiet = rotate(now + error) ? 0 : quiet + 1;
		expect(quiet <= 1, "no snapshot at %s", TIME_TEXT(now + error));
		expect(sim.dropped <= CLASSES, "%u deleted at once", sim.dropped);
		for (class = 0; class < CLASSES; class++) {
			expect(places_filled(class) >= filled[class], "fewer %s",
			       class_names[class]);
			filled[class] = places_filled(class);
		}
	}
	expect(jumps > 100, "%u", jumps);
	for (class = 0; class < CLASSES; class++)
		expect(filled[class] == usual.counts[class], "%s", class_names[class]);
}

static void a_clock_that_wavers_at_midnight_gives_one_daily(void)
{
	const s64 midnight = 21000 * DAY;
	unsigned int i;

	begin("UTC", &(struct policy){ { [DAILY] = 3 }, 15 * MINUTE });
	rotate(midnight - 2 * DAY);
	for (i = 0; i < 60; i++)
		rotate(midnight + (i % 2 ? 30 : -30));
	expect(sim.taken[3] == 3 && sim.count == 3, "%u, %u", sim.taken[3], sim.count);
}

static void only_its_own_names_are_managed(void)
{
	static const char *const foreign[] = {
		"", "auto", "auto-20300102", "auto-20300102T030405", "auto-20300230T030405Z",
		"auto-20300102T030405Z-keep", "auto-20300102T030405Z.0", "auto-20300102T030405Z+1",
		"Auto-20300102T030405Z", "auto-2030012T030405Z",
	};
	struct verdict verdict;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(foreign); i++) {
		verdict_init(&verdict, &usual, foreign[i]);
		expect(!verdict.managed, "%s", foreign[i]);
	}
	verdict_init(&verdict, &usual, "auto-20300102T030405Z.2");
	expect(verdict.managed, "a second attempt");
}

static void expect_fates(const char *fates)
{
	static const char letters[] = {
		[KEEP_COUNTED] = 'c', [KEEP_NO_COUNTS] = '0', [KEEP_HELD] = 'h', [KEEP_OPEN] = 'o',
		[KEEP_BASE] = 'b', [KEEP_NEWEST] = 'n', [DROP_EXPIRED] = 'E', [DROP_DAMAGED] = 'D',
		[DROP_SENT] = 'S',
	};
	char got[MAX_KEPT] = "";
	unsigned int i;

	policy_judge(&sim.policy, sim.verdicts, sim.count);
	for (i = 0; i < sim.count; i++)
		got[i] = letters[sim.verdicts[i].fate];
	expect(!strcmp(got, fates), "got %s", got);
}

static void flags_overrule_counts(void)
{
	unsigned int i;

	begin("UTC", &(struct policy){ { [HOURLY] = 8 }, 15 * MINUTE });
	for (i = 0; i < 8; i++)
		rotate(START + i * HOUR);
	sim.verdicts[0].held = true;
	sim.verdicts[0].damaged = true;
	sim.verdicts[1].open = true;
	sim.verdicts[2].sent = true;
	sim.verdicts[3].sent = true;
	sim.verdicts[3].base = true;
	sim.verdicts[6].damaged = true;
	expect_fates("cccccccc");
	sim.policy.counts[HOURLY] = 2;
	expect_fates("hoEbEEcc");
	sim.policy.drop_damaged = true;
	sim.policy.drop_sent = true;
	expect_fates("hoSbEcDc");
	sim.policy = (struct policy){ .frequent_period = 15 * MINUTE };
	expect_fates("ho0b0000");
	sim.policy.counts[DAILY] = 1;
	expect_fates("coEbEEEn");
}

const struct test policy_tests[] = {
	TEST(two_years_expire_in_order),
	TEST(two_years_in_awkward_zones),
	TEST(two_years_with_downtime),
	TEST(two_years_of_any_counts),
	TEST(two_years_with_a_clock_that_jumps),
	TEST(a_class_that_lives_longer_ranks_higher),
	TEST(a_clock_that_wavers_at_midnight_gives_one_daily),
	TEST(only_its_own_names_are_managed),
	TEST(flags_overrule_counts),
	{}
};

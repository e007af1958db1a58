/* SPDX-License-Identifier: GPL-2.0-only */
/* Test programs: each case runs in a process of its own and prints a TAP line. */
#ifndef THRESHER_TEST_TAP_H
#define THRESHER_TEST_TAP_H

#include "env.h"

struct tap_case {
	const char *name;
	void (*run)(void);
};

/* Runs the cases that the arguments name, or all. Returns the exit status. */
int tap_main(const struct tap_case *cases, unsigned int count, char **argv);

/* If set, it says where the test was when it fails or aborts. */
extern void (*tap_explain)(void);

/* Keeps the core's log out of the output, but for its last line if the case fails. */
void tap_hold_log(const char *name, const char *line);
/* Starts the time again after which a case counts as hanging. */
void tap_watchdog(void);

__printf(1, 2) void tap_note(const char *format, ...);
/* Notes the message and ends the process with status 1. */
__printf(1, 2) __noreturn void tap_fail(const char *format, ...);
void tap_compare(const char *file, int line, const char *text, s64 value, s64 low, s64 high);
void tap_equal(const char *file, int line, const char *text, s64 value, s64 wanted);

#define expect(condition) \
	((condition) ? (void)0 : tap_fail("%s:%d: not true: %s", __FILE__, __LINE__, #condition))
#define expect_equal(value, wanted)	tap_equal(__FILE__, __LINE__, #value, value, wanted)
#define expect_ok(call)			tap_equal(__FILE__, __LINE__, #call, call, 0)
#define expect_within(value, low, high)	tap_compare(__FILE__, __LINE__, #value, value, low, high)

/* Zeroed, and outside the shim's accounts. */
void *must_alloc(size_t count, size_t size);

static inline u64 random_below(u64 *seed, u64 limit)
{
	return shim_random(seed) % limit;
}

static inline bool one_in(u64 *seed, u64 odds)
{
	return !random_below(seed, odds);
}

#endif

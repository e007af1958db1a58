// SPDX-License-Identifier: GPL-2.0-only
/* Running cases, and failing them. */

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tap.h"

#define WATCHDOG_SECONDS 300

void (*tap_explain)(void);

static char last_log[512];

void tap_hold_log(const char *name, const char *line)
{
	strscpy(last_log, line, sizeof(last_log));
}

static void note(const char *format, va_list args)
{
	fputs("# ", stdout);
	vprintf(format, args);
	putchar('\n');
	fflush(stdout);
}

void tap_note(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	note(format, args);
	va_end(args);
}

void tap_fail(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	note(format, args);
	va_end(args);
	if (*last_log)
		tap_note("the core last said: %s", last_log);
	if (tap_explain)
		tap_explain();
	/* Not exit(), after which the sanitizer would list all that was in use. */
	_exit(1);
}

void tap_compare(const char *file, int line, const char *text, s64 value, s64 low, s64 high)
{
	if (value < low || value > high)
		tap_fail("%s:%d: %s is %lld, not from %lld to %lld", file, line, text, value, low,
			 high);
}

void tap_equal(const char *file, int line, const char *text, s64 value, s64 wanted)
{
	if (value != wanted)
		tap_fail("%s:%d: %s is %lld, not %lld", file, line, text, value, wanted);
}

void *must_alloc(size_t count, size_t size)
{
	void *memory = calloc(count ?: 1, size);

	expect(memory);
	return memory;
}

static void on_signal(int signal)
{
	tap_fail(signal == SIGABRT ? "aborted" : "hangs");
}

void tap_watchdog(void)
{
	/* Processor time, which a busy machine does not use up. */
	const struct itimerval limit = { .it_value.tv_sec = WATCHDOG_SECONDS };

	signal(SIGPROF, on_signal);
	expect_ok(setitimer(ITIMER_PROF, &limit, NULL));
}

static bool passes(const struct tap_case *test)
{
	int status;
	pid_t child;

	fflush(stdout);
	child = fork();
	expect(child >= 0);
	if (!child) {
		u64 seed = 1;

		shim.seed = &seed;
		signal(SIGABRT, on_signal);
		tap_watchdog();
		test->run();
		expect_equal(shim.memory, 0);
		exit(0);
	}
	expect_equal(waitpid(child, &status, 0), child);
	if (WIFSIGNALED(status))
		tap_note("killed by signal %d", WTERMSIG(status));
	return !status;
}

static bool is_wanted(const char *name, char **names)
{
	bool wanted = !*names;

	for (; *names; names++)
		wanted |= !strcmp(*names, name);
	return wanted;
}

int tap_main(const struct tap_case *cases, unsigned int count, char **argv)
{
	unsigned int run = 0, failed = 0, i;

	for (i = 0; i < count; i++) {
		bool ok;

		if (!is_wanted(cases[i].name, argv + 1))
			continue;
		ok = passes(&cases[i]);
		failed += !ok;
		printf("%s %u %s/%s\n", ok ? "ok" : "not ok", ++run, basename(argv[0]),
		       cases[i].name);
	}
	printf("1..%u\n", run);
	return failed || !run;
}

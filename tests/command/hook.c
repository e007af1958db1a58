// SPDX-License-Identifier: GPL-2.0-only
/* Hooks, and the signals that reach the command while one runs. */

#include <signal.h>

#include "hook.h"
#include "unit.h"

static int hang_up_during_hook(void (*handler)(int))
{
	int r;

	signal(SIGHUP, handler);
	hooks_begin();
	r = hook_run("pre_hook", "kill -HUP $PPID; sleep 1", 0);
	hooks_end();
	return r;
}

static sig_atomic_t arrived;

static void note_signal(int number)
{
	arrived = number;
}

static void a_signal_ends_the_hook_and_arrives_later(void)
{
	expect(hang_up_during_hook(note_signal) && arrived == SIGHUP, "%d", arrived);
}

static void an_ignored_signal_leaves_the_hook_alone(void)
{
	expect(!hang_up_during_hook(SIG_IGN), "as under nohup");
}

const struct test hook_tests[] = {
	TEST(a_signal_ends_the_hook_and_arrives_later),
	TEST(an_ignored_signal_leaves_the_hook_alone),
	{}
};

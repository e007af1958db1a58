// SPDX-License-Identifier: GPL-2.0-only
/* Runs a hook, and ends it at a timeout or a signal: with SIGTERM, and then SIGKILL. */

#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "hook.h"
#include "text.h"

/* Seconds between SIGTERM and SIGKILL. */
#define GRACE 5

static sigset_t awaited, before;
static int deferred;

void hooks_begin(void)
{
	static const int signals[] = { SIGHUP, SIGINT, SIGTERM };
	struct sigaction action;
	unsigned int i;

	sigemptyset(&awaited);
	sigaddset(&awaited, SIGCHLD);
	sigaddset(&awaited, SIGALRM);
	/* One that is ignored, as under nohup, would arrive all the same once it is blocked. */
	for (i = 0; i < ARRAY_SIZE(signals); i++)
		if (!sigaction(signals[i], NULL, &action) && action.sa_handler != SIG_IGN)
			sigaddset(&awaited, signals[i]);
	signal(SIGCHLD, SIG_DFL);
	sigprocmask(SIG_BLOCK, &awaited, &before);
}

void hooks_end(void)
{
	fflush(stdout);
	/* This drops an alarm that came just as a hook ended. */
	signal(SIGALRM, SIG_IGN);
	signal(SIGALRM, SIG_DFL);
	sigprocmask(SIG_SETMASK, &before, NULL);
	if (deferred)
		raise(deferred);
	deferred = 0;
}

/* Quotes around all of it are the file's, unless they are the shell's, around a program. */
static const char *unquote(const char *command)
{
	size_t length = strlen(command);
	char *inside;

	if (length < 2 || !strchr("\"'", *command) ||
	    strchr(command + 1, *command) != command + length - 1)
		return command;
	inside = format_text("%.*s", (int)length - 2, command + 1);
	return access(inside, X_OK) ? inside : command;
}

static __noreturn void become_hook(const char *command)
{
	int null = open("/dev/null", O_RDONLY | O_CLOEXEC);

	/* A session of its own, so that a timeout ends all of it. */
	setsid();
	sigprocmask(SIG_SETMASK, &before, NULL);
	dup2(null, STDIN_FILENO);
	execl("/bin/sh", "sh", "-c", unquote(command), NULL);
	_exit(127);
}

/* Returns the signal that cut it short, or 0. */
static int await(pid_t child, u64 timeout, int *status)
{
	int cause = 0;

	alarm(min_t(u64, timeout, INT_MAX));
	while (!waitpid(child, status, WNOHANG)) {
		int number = sigwaitinfo(&awaited, NULL);

		if (number < 0 || number == SIGCHLD)
			continue;
		if (kill(-child, cause ? SIGKILL : SIGTERM))
			kill(child, SIGKILL);
		alarm(GRACE);
		cause = cause ?: number;
		if (number != SIGALRM)
			deferred = number;
	}
	alarm(0);
	return cause;
}

int hook_run(const char *key, const char *command, u64 timeout)
{
	int status = 0, cause;
	pid_t child;

	if (!*command)
		return 0;
	fflush(stdout);
	child = fork();
	if (child < 0)
		return fail_errno("cannot start %s", key);
	if (!child)
		become_hook(command);

	cause = await(child, timeout, &status);
	if (cause == SIGALRM)
		return advise(fail(STATUS_FAILED, "%s was ended after %s", key,
				   DURATION_TEXT(timeout)),
			      "hook_timeout gives it longer.");
	if (cause)
		return fail(STATUS_FAILED, "%s was interrupted", key);
	if (WIFSIGNALED(status))
		return fail(STATUS_FAILED, "%s died: %s", key, strsignal(WTERMSIG(status)));
	if (status)
		return fail(STATUS_FAILED, "%s failed with status %d", key, WEXITSTATUS(status));
	return 0;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The volumes are all suspended, then each gets its snapshot, and all are
 * resumed. Three things keep a kill from leaving them suspended:
 *  - signals wait until they are resumed;
 *  - a guardian, in a session and under a name of its own, resumes them when
 *    the command dies or takes too long;
 *  - should both be killed, the lock file that they leave has the next command
 *    do it, at the latest the rotation timer's.
 *
 * Nothing is printed meanwhile: the output may go to a frozen file system.
 */

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "instant.h"

#define PATIENCE_MS 120000

struct instant {
	struct volume *volumes;
	size_t count;
	int *locks;		/* -1 for a volume that somebody else has suspended */

	int error;
	const struct volume *culprit;
	char cause[512];
};

static void resume_all(struct instant *instant)
{
	size_t i;

	for (i = 0; i < instant->count; i++)
		if (instant->locks[i] >= 0 && !mapper_resume(&instant->volumes[i].state))
			unlink(FILE_PATH(LOCK_SUSPEND, instant->volumes[i].name));
}

/* The command sends a byte once it has resumed them itself. */
static __noreturn void guard(struct instant *instant, int lifeline)
{
	struct pollfd news = { lifeline, POLLIN };
	size_t i;
	char byte;

	while (!poll(&news, 1, PATIENCE_MS))
		for (i = 0; i < instant->count; i++)
			if (instant->locks[i] >= 0)
				mapper_resume(&instant->volumes[i].state);
	if (read(lifeline, &byte, 1) != 1)
		resume_all(instant);
	mapper_sync();
	_exit(0);
}

static void shelter(void)
{
	int fd = open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);

	if (fd >= 0) {
		dprintf(fd, "-1000");
		close(fd);
	}
	setsid();
	prctl(PR_SET_NAME, "thaw-guardian");
}

/* Returns once the guardian is out of reach of what is aimed at the command. */
static int start_guardian(struct instant *instant, pid_t *guardian, int *lifeline)
{
	int life[2], ready[2];
	char byte;

	if (pipe2(life, O_CLOEXEC) || pipe2(ready, O_CLOEXEC))
		return fail_errno("cannot make a pipe");
	*guardian = fork();
	if (*guardian < 0)
		return fail_errno("cannot start a process");
	if (!*guardian) {
		close(life[1]);
		shelter();
		close(ready[1]);
		guard(instant, life[0]);
	}
	/* The reading end stays open, or a dead guardian would mean SIGPIPE. */
	*lifeline = life[1];
	close(ready[1]);
	while (read(ready[0], &byte, 1) > 0)
		;
	close(ready[0]);
	return 0;
}

static void note(struct instant *instant, size_t i, int error, const char *cause)
{
	if (!error || instant->error)
		return;
	instant->error = error;
	instant->culprit = &instant->volumes[i];
	copy_text(instant->cause, cause ?: mapper_cause(error), sizeof(instant->cause));
}

static void take_all(struct instant *instant, const struct request *request, u64 *ids)
{
	struct request frozen = { request->rank, request->name };
	struct volume *volumes = instant->volumes;
	struct mapping now;
	size_t i;

	for (i = 0; !instant->error && i < instant->count; i++)
		if (instant->locks[i] >= 0)
			note(instant, i, mapper_suspend(&volumes[i].state, request->freeze), NULL);
	for (i = 0; !instant->error && i < instant->count; i++)
		note(instant, i, snapshot_request(&volumes[i], &frozen, &ids[i]), NULL);
	for (i = 0; !instant->error && i < instant->count; i++)
		if (mapper_table(volumes[i].name, &now) || !now.suspended)
			note(instant, i, -ETIMEDOUT, "it was resumed before all were taken");
	resume_all(instant);

	for (i = 0; instant->error && i < instant->count; i++)
		if (ids[i])
			mapper_message(&volumes[i].state, NULL, "delete %llu", ids[i]);
}

/* The caller has sorted the volumes, so two commands cannot wait for each other. */
static int lock_all(struct instant *instant)
{
	size_t i;
	int r = 0;

	for (i = 0; !r && i < instant->count; i++) {
		struct volume *volume = &instant->volumes[i];

		r = lock_take(LOCK_SUSPEND, volume->name, true, &instant->locks[i]) ?:
		    volume_refresh(volume);
		if (!r && volume->state.suspended) {
			unlink(FILE_PATH(LOCK_SUSPEND, volume->name));
			close(instant->locks[i]);
			instant->locks[i] = -1;
		}
	}
	return r;
}

static int take_guarded(struct instant *instant, const struct request *request, u64 *ids)
{
	int lifeline = -1, r;
	sigset_t all, before;
	pid_t guardian = 0;

	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, &before);
	r = start_guardian(instant, &guardian, &lifeline);
	if (!r) {
		take_all(instant, request, ids);
		dprintf(lifeline, ".");
		close(lifeline);
		waitpid(guardian, NULL, 0);
		mapper_sync();
	}
	sigprocmask(SIG_SETMASK, &before, NULL);
	return r;
}

int instant_take(struct volume *volumes, size_t count, const struct request *request, u64 *ids)
{
	struct instant instant = { volumes, count, zalloc(count * sizeof(int)) };
	size_t i;
	int r;

	memset(instant.locks, -1, count * sizeof(int));
	memset(ids, 0, count * sizeof(*ids));
	r = lock_all(&instant);
	if (r) {
		for (i = 0; i < count; i++)
			if (instant.locks[i] >= 0)
				unlink(FILE_PATH(LOCK_SUSPEND, volumes[i].name));
	} else {
		r = take_guarded(&instant, request, ids);
	}
	for (i = 0; i < count; i++)
		if (instant.locks[i] >= 0)
			close(instant.locks[i]);
	free(instant.locks);

	if (instant.error)
		r = advise(fail(status_of_errno(-instant.error), "cannot take a snapshot of %s: %s",
				instant.culprit->name, instant.cause),
			   "None of the volumes has got one.");
	return r;
}

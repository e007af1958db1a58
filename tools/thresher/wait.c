// SPDX-License-Identifier: GPL-2.0-only
/*
 * The kernel does the work in the process that sends the message, so another
 * one watches the status and draws the bar.
 */

#include <signal.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "outage.h"
#include "progress.h"
#include "wait.h"

#define POLL_US		250000
#define PATIENCE_POLLS	40

/* From the status at the start and now, in sectors. *@total is as the last call left it. */
typedef void (*measure_fn)(const char *start, const char *now, u64 *done, u64 *total);

static void measure_pending(const char *start, const char *now, u64 *done, u64 *total)
{
	*total = max(pending_sectors(start), pending_sectors(now));
	*done = *total - pending_sectors(now);
}

static void measure_moved(const char *start, const char *now, u64 *done, u64 *total)
{
	*total = 0;
	*done = field_number(now, "repacked_sectors") - field_number(start, "repacked_sectors");
}

static void measure_leaving(const char *start, const char *now, u64 *done, u64 *total)
{
	u64 left = field_number(now, "evacuating_sectors");

	*total = max(*total, left);
	*done = *total - left;
}

static void measure_any(const char *start, const char *now, u64 *done, u64 *total)
{
	(pending_sectors(now) ? measure_pending : measure_moved)(start, now, done, total);
}

static __noreturn void paint(const struct volume *volume, const char *label, measure_fn measure)
{
	struct mapping now = volume->state;
	sigset_t stop;
	u64 done, total = 0;

	sigemptyset(&stop);
	sigaddset(&stop, SIGTERM);
	do {
		measure(volume->state.line, now.line, &done, &total);
		progress_show(label, done * SECTOR_BYTES, total * SECTOR_BYTES);
	} while (sigtimedwait(&stop, NULL, &(struct timespec){ .tv_nsec = POLL_US * 1000L }) < 0 &&
		 !mapper_status(volume->name, &now));
	progress_erase();
	_exit(0);
}

static pid_t start_painter(const struct volume *volume, const char *verb, measure_fn measure)
{
	char label[2 * VOLUME_NAME_SIZE];
	pid_t parent = getpid(), child;
	sigset_t all, before;

	if (!progress_wanted())
		return -1;
	fflush(stdout);
	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, &before);
	child = fork();
	if (!child) {
		prctl(PR_SET_PDEATHSIG, SIGTERM);
		if (getppid() != parent)
			_exit(0);
		snprintf(label, sizeof(label), "%s %s", verb, volume->name);
		paint(volume, label, measure);
	}
	sigprocmask(SIG_SETMASK, &before, NULL);
	return child;
}

/* A suspend, as for a snapshot of several volumes, interrupts the message. */
static int send_patiently(struct volume *volume, const char *message)
{
	unsigned int suspended = 0;
	struct mapping now;
	int r;

	for (;;) {
		r = mapper_message(&volume->state, NULL, "%s", message);
		if (r != -EINTR || suspended == PATIENCE_POLLS)
			return r;
		usleep(POLL_US);
		suspended = !mapper_table(volume->name, &now) && !now.suspended ? 0 : suspended + 1;
	}
}

static int wait_for(struct volume *volume, const char *verb, const char *message,
		    measure_fn measure)
{
	pid_t painter = start_painter(volume, verb, measure);
	int r = send_patiently(volume, message);

	if (painter > 0) {
		kill(painter, SIGTERM);
		waitpid(painter, NULL, 0);
	}
	if (r)
		return mapper_fail(r, "cannot %.*s %s", (int)strcspn(message, " "), message,
				   volume->name);
	return volume_refresh(volume);
}

int wait_drain(struct volume *volume)
{
	int r = volume_refresh(volume);

	if (r || status_is(volume, "master", "complete"))
		return r;
	r = wait_for(volume, "Draining", "drain", measure_pending);
	if (r && !volume_refresh(volume))
		outage_warn(volume);
	return r;
}

int wait_settle(struct volume *volume)
{
	return wait_for(volume, "Settling", "settle", measure_any);
}

int wait_evacuate(struct volume *volume, dev_t dev)
{
	char message[TEXT_SIZE];

	snprintf(message, sizeof(message), "evacuate %u:%u", major(dev), minor(dev));
	return wait_for(volume, "Evacuating", message, measure_leaving);
}

int wait_room(struct volume *volume, u64 bytes)
{
	char message[TEXT_SIZE];

	snprintf(message, sizeof(message), "make_room %llu", DIV_ROUND_UP(bytes, SECTOR_BYTES));
	return send_patiently(volume, message);
}

int wait_scrub(struct volume *volume)
{
	char label[2 * VOLUME_NAME_SIZE];
	int r;

	snprintf(label, sizeof(label), "Scrubbing %s", volume->name);
	while (!(r = volume_refresh(volume)) && status_is(volume, "scrub", "running") &&
	       !status_is(volume, "state", "pool_failed")) {
		progress_show(label, status_number(volume, "scrubbed_sectors") * SECTOR_BYTES,
			      status_number(volume, "scrub_total_sectors") * SECTOR_BYTES);
		usleep(POLL_US);
	}
	progress_erase();
	return r;
}

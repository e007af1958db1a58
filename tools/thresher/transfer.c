// SPDX-License-Identifier: GPL-2.0-only
/* Between stream.c, which prints nothing, and the user. */

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "cli.h"
#include "transfer.h"

static atomic_int interrupted;

static void interrupt(int number)
{
	interrupted = number;
}

void transfer_catch_signals(void)
{
	/* When ssh goes away, so does the output. A spool may outgrow 'ulimit -f'. */
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	catch_signals(interrupt);
}

int transfer_check(void)
{
	return interrupted ? fail(STATUS_FAILED, "interrupted") : 0;
}

void transfer_raise(void)
{
	fflush(stdout);
	if (interrupted)
		raise(interrupted);
}

int stream_fail(const struct stream *stream, int error)
{
	int r = fail(status_of_errno(-error), "%s", stream->error);

	if (error == -EOPNOTSUPP)
		print_advice("A later release of thresher wrote it; upgrade this one.");
	return r;
}

int stream_open_input(const char *path, int *fd)
{
	*fd = path && strcmp(path, "-") != 0 ? open(path, O_RDONLY | O_CLOEXEC) : STDIN_FILENO;
	if (*fd < 0)
		return fail_errno("cannot open %s", path);
	if (isatty(*fd))
		return advise(fail(STATUS_USAGE, "a stream cannot come from a terminal"),
			      "Pipe it from 'thresher send', or name a file.");
	return 0;
}

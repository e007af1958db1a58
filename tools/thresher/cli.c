// SPDX-License-Identifier: GPL-2.0-only
/*
 * Errors, questions, other programs and memory.
 */

#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <strings.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"
#include "progress.h"

#define MAX_WORDS 16

const char *arg_next(const struct args *args, const char *name, unsigned int *position)
{
	while (*position < args->nr_given) {
		const struct given *given = &args->given[(*position)++];

		if (!strcmp(given->flag->name, name))
			return given->value;
	}
	return NULL;
}

const char *arg(const struct args *args, const char *name)
{
	const char *last = NULL, *value;
	unsigned int position = 0;

	while ((value = arg_next(args, name, &position)))
		last = value;
	return last;
}

/* A message may quote a file or a stream, which must not steer the terminal. */
static void print_line(const char *start, const char *prefix, const char *format, va_list args,
		       const char *cause)
{
	char text[2048], *c;

	vsnprintf(text, sizeof(text), format, args);
	for (c = text; *c; c++)
		if (iscntrl((unsigned char)*c))
			*c = '?';
	progress_erase();
	fflush(stdout);
	fprintf(stderr, "%s%s%s%s%s\n", start, prefix, text, cause ? ": " : "", cause ?: "");
}

void complain(const char *prefix, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	print_line("thresher: ", prefix, format, args, NULL);
	va_end(args);
}

int complain_errno(const char *format, ...)
{
	int error = errno;
	va_list args;

	va_start(args, format);
	print_line("thresher: ", "", format, args, strerror(error));
	va_end(args);
	if ((error == EACCES || error == EPERM) && geteuid())
		print_advice("Run it as root.");
	return status_of_errno(error);
}

void print_advice(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	print_line("  ", "", format, args, NULL);
	va_end(args);
}

void log_to_kernel(const char *format, ...)
{
	int log = open("/dev/kmsg", O_WRONLY | O_CLOEXEC);
	char text[512];
	va_list args;

	if (log < 0)
		return;
	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	dprintf(log, "<3>thresher: %s\n", text);
	close(log);
}

int status_of_errno(int error)
{
	switch (error) {
	case ENOENT:
	case ENODEV:
	case ENXIO:
		return STATUS_MISSING;
	case EBUSY:
	case EEXIST:
		return STATUS_BUSY;
	case ENOSPC:
	case EDQUOT:
		return STATUS_FULL;
	case EILSEQ:
		return STATUS_DAMAGED;
	case ESTALE:
		return STATUS_REFUSED;
	default:
		return STATUS_FAILED;
	}
}

int confirm(const struct args *args, const char *format, ...)
{
	char question[1024], answer[64];
	va_list list;

	if (arg(args, "yes"))
		return 0;
	va_start(list, format);
	vsnprintf(question, sizeof(question), format, list);
	va_end(list);
	if (!isatty(STDIN_FILENO))
		return advise(fail(STATUS_REFUSED, "%s", question),
			      "There is no terminal to ask on; add --yes to go ahead.");

	fflush(stdout);
	fprintf(stderr, "%s [y/N] ", question);
	if (fgets(answer, sizeof(answer), stdin)) {
		const char *word = strtok(answer, " \t\r\n") ?: "";

		if (!strcasecmp(word, "y") || !strcasecmp(word, "yes"))
			return 0;
	}
	return fail(STATUS_REFUSED, "not confirmed; nothing was changed");
}

void catch_signals(void (*handler)(int number))
{
	static const int signals[] = { SIGHUP, SIGINT, SIGTERM };
	const struct sigaction action = { .sa_handler = handler, .sa_flags = SA_RESETHAND };
	struct sigaction old;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(signals); i++)
		if (!sigaction(signals[i], NULL, &old) && old.sa_handler != SIG_IGN)
			sigaction(signals[i], &action, NULL);
}

int run_program(bool silent, const char *program, ...)
{
	const char *words[MAX_WORDS] = { program };
	unsigned int count = 1;
	int status = -1;
	va_list args;
	pid_t child;

	va_start(args, program);
	while (count + 1 < MAX_WORDS && words[count - 1])
		words[count++] = va_arg(args, const char *);
	va_end(args);

	fflush(stdout);
	child = fork();
	if (!child) {
		int null = open("/dev/null", O_RDWR | O_CLOEXEC), fd;
		sigset_t none;

		sigemptyset(&none);
		sigprocmask(SIG_SETMASK, &none, NULL);
		for (fd = 0; null >= 0 && fd <= (silent ? STDERR_FILENO : STDIN_FILENO); fd++)
			dup2(null, fd);
		execvp(program, (char *const *)words);
		_exit(127);
	}
	while (child > 0 && waitpid(child, &status, 0) < 0 && errno == EINTR)
		;
	return status;
}

void *need(void *pointer)
{
	if (!pointer)
		exit(fail(STATUS_FAILED, "out of memory"));
	return pointer;
}

void *zalloc(size_t size)
{
	return need(calloc(1, size ?: 1));
}

char *format_text(const char *format, ...)
{
	va_list args;
	char *text;

	va_start(args, format);
	if (vasprintf(&text, format, args) < 0)
		text = NULL;
	va_end(args);
	return need(text);
}

void *grow(void *array, size_t count, size_t size)
{
	/* It doubles, so it is full whenever the count is a power of two. */
	return count & (count - 1) ? array : need(reallocarray(array, count ? 2 * count : 1, size));
}

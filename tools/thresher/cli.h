/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What every subcommand shares: its description, its arguments, and how it
 * speaks to the user. A function that returns a status has printed the cause.
 */
#ifndef THRESHER_CLI_H
#define THRESHER_CLI_H

#include <stdlib.h>

#include "basics.h"

/* The exit codes. thresher(8) documents them, so they never change. */
enum status {
	STATUS_OK,
	STATUS_FAILED,
	STATUS_USAGE,		/* bad arguments, or a bad config file */
	STATUS_MISSING,		/* no such volume, snapshot or device */
	STATUS_BUSY,		/* in use, held, or there already */
	STATUS_FULL,
	STATUS_DAMAGED,		/* a pool, a snapshot or a stream */
	STATUS_REFUSED,		/* it would destroy something, and was not confirmed */
};

struct flag {
	const char *name;
	char letter;		/* or 0 */
	const char *value;	/* what the help calls it; NULL if it takes none */
	const char *help;
};

#define FLAGS(...)	((const struct flag[]){ __VA_ARGS__, {} })
#define FLAG_YES	{ "yes", 'y', NULL, "do not ask for confirmation" }
#define FLAG_JSON	{ "json", 0, NULL, "print JSON, with sizes in bytes" }

struct given {
	const struct flag *flag;
	const char *value;
};

struct args {
	char **operands;
	unsigned int count;
	struct given *given;
	unsigned int nr_given;
};

#define MANY UINT_MAX

struct command {
	const char *name;
	const char *operands;
	const char *summary;
	const char *details;	/* may be NULL */
	unsigned int least, most;
	const struct flag *flags;	/* may be NULL */
	int (*run)(const struct args *args);
};

/* The value of the last use of an option: "" if it takes none, NULL if unused. */
const char *arg(const struct args *args, const char *name);
/* Of each use in turn; *@position starts at 0. */
const char *arg_next(const struct args *args, const char *name, unsigned int *position);

/* Prints the cause of a failure, and gives @status. */
#define fail(status, ...)	(complain("", __VA_ARGS__), (status))
/* The same, with the text and the status that go with errno. */
#define fail_errno(...)		(complain_errno(__VA_ARGS__) ?: STATUS_FAILED)
#define warn(...)		complain("warning: ", __VA_ARGS__)

__printf(2, 3) void complain(const char *prefix, const char *format, ...);
__printf(1, 2) int complain_errno(const char *format, ...);
/* Follows a failure with its cure, and gives @status. */
#define advise(status, ...)	({ int status_ = (status); print_advice(__VA_ARGS__); status_; })
__printf(1, 2) void print_advice(const char *format, ...);
/* For udev's helpers: it shows nothing that they print, and the initramfs has no other log. */
__printf(1, 2) void log_to_kernel(const char *format, ...);
int status_of_errno(int error);

/* Asks on the terminal, unless --yes was given. Without a terminal it refuses. */
__printf(2, 3) int confirm(const struct args *args, const char *format, ...);

/* Those that ask a program to end. They break off a wait, and a second one kills. */
void catch_signals(void (*handler)(int number));
/* The arguments end with NULL. Returns 0 if it ran and succeeded. */
__attribute__((sentinel)) int run_program(bool silent, const char *program, ...);

/* These end the program when memory runs out. */
void *need(void *pointer);
void *zalloc(size_t size);
__printf(1, 2) char *format_text(const char *format, ...);
/* Makes room for element number @count of an array that grows one by one. */
void *grow(void *array, size_t count, size_t size);

#endif

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: drive [COMMAND]
 *
 * Runs COMMAND, or one for each line of the input, and stops at the first that
 * fails. A guest takes too long to start a process for each of thousands.
 *
 *   write DEVICE STAMP [RANGE]		direct writes; stamp 0 is all zeroes
 *   fua DEVICE STAMP [RANGE]		the same, with FUA
 *   check DEVICE STAMP [RANGE]		every sector has that stamp
 *   shadow VOLUME ID STAMP [RANGE]	the same, of a snapshot
 *   flush DEVICE
 *   message VOLUME WORD...		prints the reply
 *
 * RANGE is START COUNT [STRIDE TIMES], in sectors; by default the whole device.
 * A DEVICE without a slash is the name of a device-mapper device.
 */
#include <sys/uio.h>

#include "stamp.h"
#include "volume.h"

#define MAX_WORDS	32

struct range {
	__u64 start, count, stride, times;
};

static struct range parse_range(int fd, char **word)
{
	struct range range = { .count = disk_sectors(fd), .times = 1 };
	__u64 *part[] = { &range.start, &range.count, &range.stride, &range.times };
	unsigned int i;

	for (i = 0; i < COUNT(part) && word[i]; i++)
		*part[i] = parse_number(word[i]);
	if (i % 2 || word[i] || !range.count || !range.times)
		die("a range is START COUNT [STRIDE TIMES], and not empty");
	return range;
}

/* The last device stays open: closing one that was written may flush it. */
static int device(const char *name, bool writable)
{
	static bool last_writable;
	static char *last;
	static int fd;

	if (last && !strcmp(last, name) && (last_writable || !writable))
		return fd;
	if (last)
		close(fd);
	free(last);
	last = duplicate(name, strlen(name) + 1);
	last_writable = writable;
	fd = strchr(name, '/') ? open_disk(name, writable) : dm_open(name, writable);
	return fd;
}

static void write_range(char **word, int flags)
{
	int fd = device(word[0], true);
	struct range range = parse_range(fd, word + 2);

	for (; range.times--; range.start += range.stride)
		must(stamp_write(fd, range.start, range.count, parse_number(word[1]), flags),
		     "writing");
}

static void check_range(int fd, const char *what, char **word)
{
	struct range range = parse_range(fd, word + 1);
	__u32 *found = allocate(range.count * sizeof(*found));
	__u32 stamp = parse_number(word[0]);

	for (; range.times--; range.start += range.stride) {
		must(stamp_read(fd, range.start, range.count, found), "reading");
		for (__u64 i = 0; i < range.count; i++)
			if (found[i] != stamp)
				die("sector %llu of %s has stamp %d, expected %u",
				    range.start + i, what, found[i], stamp);
	}
	free(found);
}

static void do_write(char **word)
{
	write_range(word, 0);
}

static void do_fua(char **word)
{
	write_range(word, RWF_DSYNC);
}

static void do_check(char **word)
{
	check_range(device(word[0], false), word[0], word + 1);
}

static void do_shadow(char **word)
{
	__u64 id = parse_number(word[1]);
	char name[64];
	int fd;

	must(dm_message(word[0], "list %llu", id), "list");
	if (!*dm_reply || field_number(dm_reply, "id") != id)
		die("%s has no snapshot %llu", word[0], id);
	snprintf(name, sizeof(name), "snapshot-%llu.%d", id, getpid());
	fd = open_shadow(name, word[0], id, field_number(dm_reply, "sectors"), false);
	must(MIN(fd, 0), "opening a shadow");
	check_range(fd, name, word + 2);
	close_device(name, fd);
}

static void do_flush(char **word)
{
	must(fsync(device(word[0], true)) ? -errno : 0, "flushing");
}

static void do_message(char **word)
{
	char text[512];
	size_t used = 0;

	for (char **next = word + 1; *next && used < sizeof(text); next++)
		used += snprintf(text + used, sizeof(text) - used, "%s ", *next);
	if (used >= sizeof(text))
		die("the message is too long");
	must(dm_message(word[0], "%s", text), text);
	if (*dm_reply)
		printf("%s%s", dm_reply, dm_reply[strlen(dm_reply) - 1] == '\n' ? "" : "\n");
}

static const struct command {
	const char *name;
	int arguments;
	void (*run)(char **word);
} commands[] = {
	{ "write", 2, do_write },
	{ "fua", 2, do_fua },
	{ "check", 2, do_check },
	{ "shadow", 3, do_shadow },
	{ "flush", 1, do_flush },
	{ "message", 2, do_message },
};

static void run(char **word, int count)
{
	for (unsigned int i = 0; i < COUNT(commands); i++) {
		if (strcmp(word[0], commands[i].name))
			continue;
		if (count <= commands[i].arguments)
			die("too few arguments for %s", word[0]);
		commands[i].run(word + 1);
		return;
	}
	die("no command '%s'", word[0]);
}

static void run_line(char *line)
{
	char *word[MAX_WORDS];
	int count = 0;

	word[0] = strtok(line, " \t\n");
	while (word[count]) {
		if (++count == MAX_WORDS)
			die("too many words for %s", word[0]);
		word[count] = strtok(NULL, " \t\n");
	}
	if (count)
		run(word, count);
}

int main(int argc, char **argv)
{
	char line[1024];

	if (argc > 1) {
		run(argv + 1, argc - 1);
		return 0;
	}
	while (fgets(line, sizeof(line), stdin))
		run_line(line);
	return 0;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: drive [[try] COMMAND]
 *
 * Runs COMMAND, or one for each line of the input, and stops at the first that
 * fails. A guest takes too long to start a process for each of thousands.
 * After "try", an error is only printed, but wrong data is still a failure.
 *
 *   write DEVICE STAMP [RANGE]		direct writes; stamp 0 is all zeroes
 *   fua DEVICE STAMP [RANGE]		the same, with FUA
 *   check DEVICE STAMP [RANGE]		every sector has that stamp
 *   shadow VOLUME ID STAMP [RANGE]	the same, of a snapshot
 *   flush DEVICE
 *   message VOLUME WORD...		prints the reply
 *   load NAME SECTORS TARGET WORD...	creates or reloads a device
 *   remove NAME
 *   starve NTH COMMAND			as "try", while that allocation fails; it prints
 *					"spared" if COMMAND makes fewer
 *   sparse DEVICE ROUND [moving]	random data, in which each round changes
 *					64 bytes of every 4 KiB
 *   check-sparse DEVICE ROUND [moving]
 *   blocks DEVICE			the number and kind of each written block
 *   pools PATH...			those that are pool devices, a line for each pool
 *   locate DEVICE STAMP SECTOR		where that stamped sector is, in bytes
 *   flip DEVICE BYTE			changes one bit
 *   save DEVICE FILE
 *   copy FROM TO
 *
 * RANGE is START COUNT [STRIDE TIMES], in sectors; by default the whole device.
 * A DEVICE without a slash is the name of a device-mapper device.
 */
#include <fcntl.h>
#include <sys/uio.h>

#include "raw.h"
#include "sparse.h"
#include "stamp.h"
#include "volume.h"

#define MAX_WORDS	32

struct range {
	__u64 start, count, stride, times;
};

static char *open_name;
static int open_fd;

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

/* Until the next call. */
static const char *join(char **word)
{
	static char text[512];
	size_t used = 0;

	for (*text = '\0'; *word && used < sizeof(text); word++)
		used += snprintf(text + used, sizeof(text) - used, "%s%s", used ? " " : "", *word);
	if (used >= sizeof(text))
		die("the line is too long");
	return text;
}

static void put_device(void)
{
	if (open_name)
		close(open_fd);
	free(open_name);
	open_name = NULL;
}

/* The last device stays open: closing one that was written may flush it. */
static int device(const char *name, bool writable)
{
	static bool open_writable;

	if (open_name && !strcmp(open_name, name) && (open_writable || !writable))
		return open_fd;
	put_device();
	open_name = duplicate(name, strlen(name) + 1);
	open_writable = writable;
	open_fd = strchr(name, '/') ? open_disk(name, writable) : dm_open(name, writable);
	return open_fd;
}

static int write_range(char **word, int flags)
{
	int fd = device(word[0], true), error = 0;
	struct range range = parse_range(fd, word + 2);

	for (; !error && range.times--; range.start += range.stride)
		error = stamp_write(fd, range.start, range.count, parse_number(word[1]), flags);
	return error;
}

/* An error in one part does not excuse the others. */
static int check_range(int fd, const char *what, char **word)
{
	struct range range = parse_range(fd, word + 1);
	__u32 *found = allocate(range.count * sizeof(*found));
	__u32 stamp = parse_number(word[0]);
	int result = 0;

	for (; range.times--; range.start += range.stride) {
		int error = stamp_read(fd, range.start, range.count, found);

		for (__u64 i = 0; !error && i < range.count; i++)
			if (found[i] != stamp)
				die("sector %llu of %s has stamp %d, expected %u",
				    range.start + i, what, found[i], stamp);
		result = result ?: error;
	}
	free(found);
	return result;
}

static int do_write(char **word)
{
	return write_range(word, 0);
}

static int do_fua(char **word)
{
	return write_range(word, RWF_DSYNC);
}

static int do_check(char **word)
{
	return check_range(device(word[0], false), word[0], word + 1);
}

static int do_shadow(char **word)
{
	__u64 id = parse_number(word[1]);
	int error = dm_message(word[0], "list %llu", id), fd;
	char name[64];

	if (error)
		return error;
	if (!*dm_reply || field_number(dm_reply, "id") != id)
		die("%s has no snapshot %llu", word[0], id);
	snprintf(name, sizeof(name), "snapshot-%llu.%d", id, getpid());
	fd = open_shadow(name, word[0], id, field_number(dm_reply, "sectors"), false);
	if (fd < 0)
		return fd;
	error = check_range(fd, name, word + 2);
	close_device(name, fd);
	return error;
}

static int do_flush(char **word)
{
	return fsync(device(word[0], true)) ? -errno : 0;
}

static int do_message(char **word)
{
	int error = dm_message(word[0], "%s", join(word + 1));

	if (*dm_reply)
		printf("%s%s", dm_reply, dm_reply[strlen(dm_reply) - 1] == '\n' ? "" : "\n");
	return error;
}

static int do_load(char **word)
{
	return dm_activate(word[0], true, parse_number(word[1]), word[2], "%s", join(word + 3));
}

static int do_remove(char **word)
{
	put_device();
	return dm_command(DM_DEV_REMOVE, word[0], 0);
}

static int do_sparse(char **word)
{
	return sparse_write(device(word[0], true), parse_number(word[1]), word[2]);
}

static int do_check_sparse(char **word)
{
	return sparse_check(device(word[0], false), parse_number(word[1]), word[2]);
}

static int do_blocks(char **word)
{
	print_blocks(device(word[0], false));
	return 0;
}

static int do_pools(char **word)
{
	print_pools(word);
	return 0;
}

static int do_locate(char **word)
{
	print_places(device(word[0], false), parse_number(word[1]), parse_number(word[2]));
	return 0;
}

static int do_flip(char **word)
{
	flip_bit(device(word[0], true), parse_number(word[1]));
	return 0;
}

static int do_save(char **word)
{
	save_disk(device(word[0], false), word[1]);
	return 0;
}

static int do_copy(char **word)
{
	int from = open_disk(word[0], false);

	copy_disk(from, device(word[1], true));
	close(from);
	return 0;
}

static const struct command {
	const char *name;
	int arguments;
	int (*run)(char **word);
} commands[] = {
	{ "write", 2, do_write },
	{ "fua", 2, do_fua },
	{ "check", 2, do_check },
	{ "shadow", 3, do_shadow },
	{ "flush", 1, do_flush },
	{ "message", 2, do_message },
	{ "load", 3, do_load },
	{ "remove", 1, do_remove },
	{ "sparse", 2, do_sparse },
	{ "check-sparse", 2, do_check_sparse },
	{ "blocks", 1, do_blocks },
	{ "pools", 0, do_pools },
	{ "locate", 3, do_locate },
	{ "flip", 2, do_flip },
	{ "save", 2, do_save },
	{ "copy", 2, do_copy },
};

static int run_command(char **word, int count)
{
	for (unsigned int i = 0; i < COUNT(commands); i++) {
		if (strcmp(word[0], commands[i].name))
			continue;
		if (count <= commands[i].arguments)
			die("too few arguments for %s", word[0]);
		return commands[i].run(word + 1);
	}
	die("no command '%s'", word[0]);
}

/* Makes the @nth allocation from now fail, or none for "0". Returns whether one was still due. */
static bool fail_allocation(const char *nth)
{
	static int fd = -1;
	char left = '0';

	if (fd < 0) {
		fd = open("/proc/thread-self/fail-nth", O_RDWR);
		/* This opens the control device, which must not fail. */
		dm_command(DM_VERSION, "", 0);
	}
	if (pread(fd, &left, 1, 0) != 1 || pwrite(fd, nth, strlen(nth), 0) < 0)
		die("the kernel has no fault injection");
	return left != '0';
}

static void run(char **word, int count)
{
	bool starving = count > 2 && !strcmp(word[0], "starve");
	int prefix = starving ? 2 : count > 1 && !strcmp(word[0], "try"), error;

	if (starving)
		fail_allocation(word[1]);
	error = run_command(word + prefix, count - prefix);
	if (starving && fail_allocation("0"))
		puts("spared");
	if (error && prefix)
		printf("error: %s: %s\n", join(word + prefix), strerror(-error));
	else if (error)
		must(error, join(word));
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

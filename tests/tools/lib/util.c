// SPDX-License-Identifier: GPL-2.0-only
#include <fcntl.h>
#include <linux/fs.h>
#include <stdarg.h>
#include <sys/ioctl.h>

#include "util.h"

void die(const char *format, ...)
{
	va_list args;

	fflush(stdout);
	flockfile(stderr);
	fprintf(stderr, "%s: ", program_invocation_short_name);
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
	fputc('\n', stderr);
	_exit(1);
}

void must(int error, const char *doing)
{
	if (error)
		die("%s: %s", doing, strerror(-error));
}

void *allocate(size_t bytes)
{
	void *data;

	must(-posix_memalign(&data, 4096, bytes), "allocating");
	return memset(data, 0, bytes);
}

void *duplicate(const void *data, size_t bytes)
{
	return memcpy(allocate(bytes), data, bytes);
}

__u64 parse_number(const char *text)
{
	char *end;
	__u64 number = strtoull(text, &end, 10);

	if (end == text || (*end && *end != '\n'))
		die("'%s' is not a number", text);
	return number;
}

__u64 random_below(__u64 *state, __u64 limit)
{
	/* The high half of a linear congruential generator is good enough here. */
	*state = *state * 6364136223846793005ULL + 1442695040888963407ULL;
	return (*state >> 32) % limit;
}

int open_disk(const char *path, bool writable)
{
	int fd = open(path, (writable ? O_RDWR : O_RDONLY) | O_DIRECT);

	must(fd < 0 ? -errno : 0, path);
	return fd;
}

__u64 disk_sectors(int fd)
{
	__u64 bytes;

	must(ioctl(fd, BLKGETSIZE64, &bytes) ? -errno : 0, "BLKGETSIZE64");
	return bytes / SECTOR_SIZE;
}

unsigned int disk_block(int fd)
{
	int bytes;

	must(ioctl(fd, BLKSSZGET, &bytes) ? -errno : 0, "BLKSSZGET");
	return bytes / SECTOR_SIZE;
}

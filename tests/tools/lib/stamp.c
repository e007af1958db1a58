// SPDX-License-Identifier: GPL-2.0-only
#include <sys/uio.h>

#include "stamp.h"

#define WORDS		(SECTOR_SIZE / sizeof(__u64))
#define REQUEST_SECTORS	4096ULL

__u64 stamp_seed;

static void *request_buffer(void)
{
	static __thread void *buffer;

	if (!buffer)
		buffer = allocate(REQUEST_SECTORS * SECTOR_SIZE);
	return buffer;
}

static __u64 filler(__u64 sector, __u32 stamp)
{
	return ((sector << 24) + stamp + (stamp_seed << 48)) * 0x9e3779b97f4a7c15ULL | 1;
}

static void fill_sector(__u64 *word, __u64 sector, __u32 stamp)
{
	__u64 step = filler(sector, stamp);

	word[0] = sector;
	word[1] = stamp;
	word[2] = stamp_seed;
	for (unsigned int i = 3; i < WORDS; i++)
		word[i] = step * i;
}

static __u32 parse_sector(const __u64 *word, __u64 sector)
{
	__u32 stamp = word[1];
	__u64 step = stamp ? filler(sector, stamp) : 0;

	if (word[0] != (stamp ? sector : 0) || word[1] != stamp ||
	    word[2] != (stamp ? stamp_seed : 0))
		return STAMP_GARBAGE;
	for (unsigned int i = 3; i < WORDS; i++)
		if (word[i] != step * i)
			return STAMP_GARBAGE;
	return stamp;
}

void stamp_fill(void *data, __u64 sector, __u64 count, __u32 stamp)
{
	if (stamp == STAMP_ZERO) {
		memset(data, 0, count * SECTOR_SIZE);
		return;
	}
	for (__u64 i = 0; i < count; i++)
		fill_sector(data + i * SECTOR_SIZE, sector + i, stamp);
}

static int outcome(ssize_t done, size_t wanted)
{
	if (done < 0)
		return -errno;
	return (size_t)done == wanted ? 0 : -ENODATA;
}

int stamp_write(int fd, __u64 sector, __u64 count, __u32 stamp, int flags)
{
	while (count) {
		__u64 part = MIN(count, REQUEST_SECTORS);
		struct iovec data = { request_buffer(), part * SECTOR_SIZE };
		int error;

		stamp_fill(data.iov_base, sector, part, stamp);
		error = outcome(pwritev2(fd, &data, 1, sector * SECTOR_SIZE, flags), data.iov_len);
		if (error)
			return error;
		sector += part;
		count -= part;
	}
	return 0;
}

int stamp_read(int fd, __u64 sector, __u64 count, __u32 *stamps)
{
	void *data = request_buffer();

	while (count) {
		__u64 part = MIN(count, REQUEST_SECTORS);
		size_t bytes = part * SECTOR_SIZE;
		int error;

		/* Or a read that fills in nothing could pass on what the last one left. */
		for (__u64 i = 0; i < part; i++)
			memset(data + i * SECTOR_SIZE, 0xff, sizeof(__u64));
		error = outcome(pread(fd, data, bytes, sector * SECTOR_SIZE), bytes);
		if (error)
			return error;
		for (__u64 i = 0; i < part; i++)
			*stamps++ = parse_sector(data + i * SECTOR_SIZE, sector++);
		count -= part;
	}
	return 0;
}

// SPDX-License-Identifier: GPL-2.0-only
#include "sparse.h"

#define BLOCK_WORDS	1024
#define CHANGE_WORDS	16

static void fill_random(__u32 *word, unsigned int count, __u64 *random)
{
	while (count--)
		*word++ = random_below(random, 1ULL << 32);
}

static void fill_block(__u32 *block, __u64 number, unsigned int rounds, bool moving)
{
	__u64 random = number * 0x9e3779b97f4a7c15ULL, place = 0;

	fill_random(block, BLOCK_WORDS, &random);
	for (unsigned int i = 0; i < rounds; i++) {
		if (!i || moving)
			place = random_below(&random, BLOCK_WORDS - CHANGE_WORDS + 1);
		fill_random(block + place, CHANGE_WORDS, &random);
	}
}

static __u32 *generate(ssize_t bytes, unsigned int round, bool moving)
{
	__u32 *data = allocate(bytes);

	for (__u64 i = 0; i < bytes / sizeof(*data) / BLOCK_WORDS; i++)
		fill_block(data + i * BLOCK_WORDS, i, round, moving);
	return data;
}

int sparse_write(int fd, unsigned int round, bool moving)
{
	ssize_t bytes = disk_sectors(fd) * SECTOR_SIZE;
	__u32 *data = generate(bytes, round, moving);
	int error = pwrite(fd, data, bytes, 0) == bytes ? 0 : -EIO;

	free(data);
	return error;
}

int sparse_check(int fd, unsigned int round, bool moving)
{
	ssize_t bytes = disk_sectors(fd) * SECTOR_SIZE;
	__u32 *expected = generate(bytes, round, moving), *found = allocate(bytes);
	int error = pread(fd, found, bytes, 0) == bytes ? 0 : -EIO;

	if (!error && memcmp(found, expected, bytes))
		die("the data is not that of round %u", round);
	free(found);
	free(expected);
	return error;
}

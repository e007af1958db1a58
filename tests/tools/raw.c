// SPDX-License-Identifier: GPL-2.0-only
#include <stdalign.h>

#include "raw.h"
#include "stamp.h"

#define PIECE		(1024 * 1024L)
#define BLOCK		4096L

/* Of the disk format: how a metadata block starts, and where its UUID and kind are. */
#define MAGIC		"THRESHER"
#define UUID_OFFSET	16
#define UUID_SIZE	16
#define KIND_OFFSET	48

static alignas(BLOCK) char piece[PIECE];

/* Returns false at the end of the disk. */
static bool read_piece(int fd, off_t offset)
{
	ssize_t done = pread(fd, piece, PIECE, offset);

	if (done && done != PIECE)
		die("cannot read byte %ld of a disk", offset);
	return done;
}

static void write_piece(int fd, off_t offset)
{
	if (pwrite(fd, piece, PIECE, offset) != PIECE)
		die("cannot write byte %ld of a disk", offset);
}

static const char *kind_of(const char *block)
{
	static const char *const kinds[] = { "descriptor", "super", "journal", "node", "run" };
	unsigned int kind = block[KIND_OFFSET] - 1;

	if (memcmp(block, MAGIC, strlen(MAGIC)))
		return "data";
	return kind < COUNT(kinds) ? kinds[kind] : "unknown";
}

void print_blocks(int fd)
{
	static const char zeroes[BLOCK];

	for (off_t offset = 0; read_piece(fd, offset); offset += PIECE)
		for (off_t at = 0; at < PIECE; at += BLOCK)
			if (memcmp(piece + at, zeroes, BLOCK))
				printf("%ld %s\n", (offset + at) / BLOCK, kind_of(piece + at));
}

void print_places(int fd, __u32 stamp, __u64 sector)
{
	__u64 wanted[SECTOR_SIZE / sizeof(__u64)];

	stamp_fill(wanted, sector, 1, stamp);
	for (off_t offset = 0; read_piece(fd, offset); offset += PIECE)
		for (off_t at = 0; at < PIECE; at += SECTOR_SIZE)
			if (!memcmp(piece + at, wanted, SECTOR_SIZE))
				printf("%ld\n", offset + at);
}

/* Leaves a disk's first block in @block, and says if it is that of a pool device. */
static bool read_descriptor(const char *path, char *block)
{
	int fd = open_disk(path, false);
	bool found = pread(fd, block, BLOCK, 0) == BLOCK && !strcmp(kind_of(block), "descriptor");

	close(fd);
	return found;
}

void print_pools(char **paths)
{
	char *first = piece, *other = piece + BLOCK;

	for (; *paths; paths++) {
		if (!**paths || !read_descriptor(*paths, first))
			continue;
		fputs(*paths, stdout);
		for (char **path = paths + 1; *path; path++) {
			if (!**path || !read_descriptor(*path, other) ||
			    memcmp(first + UUID_OFFSET, other + UUID_OFFSET, UUID_SIZE))
				continue;
			printf(" %s", *path);
			**path = '\0';
		}
		putchar('\n');
	}
}

void flip_bit(int fd, __u64 byte)
{
	off_t offset = byte - byte % PIECE;

	if (!read_piece(fd, offset))
		die("the disk has no byte %llu", byte);
	piece[byte % PIECE] ^= 1 << byte % 8;
	write_piece(fd, offset);
}

void save_disk(int fd, const char *path)
{
	FILE *file = fopen(path, "w");
	off_t offset = 0;
	ssize_t done;

	must(file ? 0 : -errno, path);
	for (; (done = pread(fd, piece, PIECE, offset)) > 0; offset += done)
		fwrite(piece, 1, done, file);
	must(done < 0 || ferror(file) || fclose(file) ? -errno : 0, path);
}

void copy_disk(int from, int to)
{
	for (off_t offset = 0; read_piece(from, offset); offset += PIECE)
		write_piece(to, offset);
}

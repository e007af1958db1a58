// SPDX-License-Identifier: GPL-2.0-only
/*
 * The reader of streams. The input changes two good streams and, unless its first
 * bit says not to, their checksums follow. Each extent that is accepted must be
 * inside the snapshot and after the last, and all must add up.
 */

#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>

#include "../../tools/thresher/stream.h"
#include "fuzz.h"

#define HEADER_SIZE	256
#define RECORD_SIZE	40
#define RECORD_END	4
#define SNAPSHOT_SIZE	16384

static u8 good[4096];
static size_t good_size;
static int fd;
/* Its buffers take longer to allocate than an input takes to read. */
static struct stream unused;

static void write_good(void)
{
	struct stream_header header = {
		.size = SNAPSHOT_SIZE, .covered = SNAPSHOT_SIZE, .rank = 1, .compressed = true,
		.guid = { 1 }, .name = "one",
	};
	static u8 data[SNAPSHOT_SIZE] = { [0] = 1, [9000] = 2 };
	struct stream stream;

	fd = memfd_create("stream", 0);
	require(fd >= 0 && !stream_init(&stream, fd));
	require(!stream_write_header(&stream, &header, 1) &&
		!stream_write_data(&stream, 0, data, sizeof(data)) && !stream_write_end(&stream));

	header = (struct stream_header){
		.size = SNAPSHOT_SIZE, .covered = 1024, .guid = { 2 }, .base = { 1 },
		.name = "two", .base_name = "one",
	};
	require(!stream_write_header(&stream, &header, 1) &&
		!stream_write_data(&stream, 512, data, 512) &&
		!stream_write_data(&stream, 4096, data + 512, 512) && !stream_write_end(&stream));
	stream_destroy(&stream);
	require(!stream_init(&unused, fd));
	good_size = pread(fd, good, sizeof(good), 0);
	require(good_size > 2 * HEADER_SIZE && good_size < sizeof(good));
}

static u64 field(const u8 *at, unsigned int bytes)
{
	return take(&(struct input){ at, bytes }, bytes);
}

static u64 seal(u8 *at, const u8 *data, size_t size, u64 chain)
{
	__le64 csum = cpu_to_le64(XXH64(data, size, chain));

	memcpy(at, &csum, sizeof(csum));
	return le64_to_cpu(csum);
}

static void seal_all(u8 *at, size_t left)
{
	bool header = true;
	u64 chain = 0, size;

	for (; left >= (header ? HEADER_SIZE : RECORD_SIZE); at += size, left -= size) {
		if (header) {
			size = HEADER_SIZE;
			chain = seal(at + size - 8, at, size - 8, 0);
			header = false;
			continue;
		}
		size = min_t(u64, RECORD_SIZE + field(at + 4, 4), left);
		seal(at + 24, at + RECORD_SIZE, size - RECORD_SIZE, 0);
		chain = seal(at + 32, at, 32, chain);
		header = field(at, 4) == RECORD_END;
	}
}

static int read_extents(struct stream *stream)
{
	const struct stream_header *header = &stream->header;
	struct stream_extent extent;
	u64 end = 0, covered = 0;
	int r;

	require(!*header->name || snapshot_name_is_valid(header->name));
	require(!*header->base_name || snapshot_name_is_valid(header->base_name));
	while ((r = stream_read_extent(stream, &extent)) > 0) {
		require(extent.offset >= end && extent.offset < header->size);
		require(extent.length && extent.length <= header->size - extent.offset);
		require(!extent.data || extent.length <= STREAM_MAX_DATA);
		end = extent.offset + extent.length;
		covered += extent.length;
	}
	require(r || covered == (stream_is_full(header) ? header->size : header->covered));
	return r;
}

int fuzz_one(const u8 *data, size_t size)
{
	struct input input = { data, size };
	unsigned int first = take(&input, 1);
	u8 bytes[sizeof(good)];
	struct stream stream;
	int r;

	if (!good_size)
		write_good();
	memcpy(bytes, good, sizeof(good));
	size = first & 2 ? take(&input, 2) % sizeof(bytes) : good_size;
	while (input.left) {
		size_t offset = take(&input, 2) % good_size;

		change(&input, bytes + offset, good_size - offset);
	}
	if (!(first & 1))
		seal_all(bytes, size);

	require(!ftruncate(fd, 0) && pwrite(fd, bytes, size, 0) == size && !lseek(fd, 0, SEEK_SET));
	stream = unused;
	do
		r = stream_read_header(&stream);
	while (r > 0 && !(r = read_extents(&stream)));
	require(!r || ((r == -EILSEQ || r == -EOPNOTSUPP) && *stream.error));
	require(!r || size != good_size || memcmp(bytes, good, size));
	return 0;
}

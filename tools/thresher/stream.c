// SPDX-License-Identifier: GPL-2.0-only
/*
 * A header, extents in rising order, and an end. The checksum of each record
 * is seeded with the one before, so a record that is lost, repeated, moved or
 * from another stream is noticed before its data is used.
 */

#include <poll.h>
#include <stdarg.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>
#include <zstd.h>

#include "stream.h"

#define MAGIC		"THRSTRM\n"
#define VERSION_1	1
#define FEATURE_ZSTD	0x1U
#define MAX_SIZE	0x8000000000000000ULL
/* Zeroes are looked for in blocks of this size. */
#define BLOCK		4096

struct wire_header {
	char magic[8];
	__le32 version;
	__le32 features;	/* that a reader must know */
	__le64 size;
	__le64 covered;
	__le64 time;
	__le32 rank;
	__le32 reserved;
	u8 guid[GUID_SIZE];
	u8 base[GUID_SIZE];
	char name[SNAPSHOT_NAME_SIZE];
	char base_name[SNAPSHOT_NAME_SIZE];
	u8 spare[40];
	__le64 csum;
} __packed;

enum { RECORD_DATA = 1, RECORD_ZSTD, RECORD_ZERO, RECORD_END };

struct wire_record {
	__le32 type;
	__le32 stored;		/* the bytes that follow */
	__le64 offset;
	__le64 length;
	__le64 stored_csum;
	__le64 csum;
} __packed;

static_assert(sizeof(struct wire_header) == 256, "the format is fixed");
static_assert(sizeof(struct wire_record) == 40, "the format is fixed");

static __printf(2, 3) void explain(struct stream *stream, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(stream->error, sizeof(stream->error), format, args);
	va_end(args);
}

#define refuse(stream, error, ...) (explain(stream, __VA_ARGS__), (error))

static int reject(struct stream *stream, const char *what)
{
	return refuse(stream, -EILSEQ, "the stream is corrupt before byte %llu: %s",
		      stream->position, what);
}

static int io_failed(struct stream *stream, const char *verb)
{
	int error = errno;

	return refuse(stream, error > 0 ? -error : -EIO, "cannot %s the stream: %s", verb,
		      strerror(error));
}

int stream_init(struct stream *stream, int fd)
{
	*stream = (struct stream){
		.fd = fd,
		.copy = -1,
		.stored = malloc(STREAM_MAX_DATA),
		.plain = malloc(STREAM_MAX_DATA),
	};
	if (stream->stored && stream->plain)
		return 0;
	return refuse(stream, -ENOMEM, "out of memory");
}

void stream_destroy(struct stream *stream)
{
	free(stream->stored);
	free(stream->plain);
}

void stream_follow(struct stream *ahead, const struct stream *stream)
{
	ahead->position = stream->position;
	ahead->covered = stream->covered;
	ahead->header = stream->header;
	ahead->chain = stream->chain;
	ahead->end = stream->end;
}

static int keep_copy(struct stream *stream, const u8 *data, size_t size)
{
	while (stream->copy >= 0 && size) {
		ssize_t put = write(stream->copy, data, size);

		if (put < 0) {
			stream->copy_failed = true;
			return io_failed(stream, "keep a copy of");
		}
		data += put;
		size -= put;
	}
	return 0;
}

/* ssh can leave a descriptor that it shares in non-blocking mode. */
static bool wait_if_blocked(struct stream *stream, short event)
{
	struct pollfd wanted = { stream->fd, event };

	return errno == EAGAIN && poll(&wanted, 1, -1) >= 0;
}

/* Stops early only at the end of the input. A signal that has a handler is an error. */
static int read_some(struct stream *stream, void *buffer, size_t size, size_t *done)
{
	for (*done = 0; *done < size;) {
		ssize_t got = read(stream->fd, (u8 *)buffer + *done, size - *done);

		if (!got)
			break;
		if (got < 0 && !wait_if_blocked(stream, POLLIN))
			return io_failed(stream, "read");
		*done += max(got, 0L);
	}
	stream->position += *done;
	return keep_copy(stream, buffer, *done);
}

static int cut_short(struct stream *stream)
{
	return refuse(stream, -EILSEQ, "the stream is cut short after %llu bytes",
		      stream->position);
}

static int read_all(struct stream *stream, void *buffer, size_t size)
{
	size_t done;

	return read_some(stream, buffer, size, &done) ?: (done < size ? cut_short(stream) : 0);
}

static int write_all(struct stream *stream, const void *buffer, size_t size)
{
	size_t done = 0;

	while (done < size) {
		ssize_t put = write(stream->fd, (const u8 *)buffer + done, size - done);

		if (put < 0 && !wait_if_blocked(stream, POLLOUT))
			return io_failed(stream, "write");
		done += max(put, 0L);
	}
	stream->position += size;
	return 0;
}

static u64 header_csum(const struct wire_header *wire)
{
	return XXH64(wire, offsetof(struct wire_header, csum), 0);
}

static u64 record_csum(struct stream *stream, const struct wire_record *wire)
{
	return XXH64(wire, offsetof(struct wire_record, csum), stream->chain);
}

static void begin(struct stream *stream, const struct wire_header *wire)
{
	stream->chain = le64_to_cpu(wire->csum);
	stream->covered = 0;
	stream->end = 0;
}

static bool load_name(char *name, const char *wire)
{
	return copy_text(name, wire, SNAPSHOT_NAME_SIZE) &&
	       (!*name || snapshot_name_is_valid(name));
}

static int load_header(struct stream *stream, const struct wire_header *wire)
{
	struct stream_header *header = &stream->header;
	u32 features = le32_to_cpu(wire->features);

	if (le32_to_cpu(wire->version) != VERSION_1)
		return refuse(stream, -EOPNOTSUPP,
			      "the stream has format version %u, and this release reads version %u",
			      le32_to_cpu(wire->version), VERSION_1);
	if (le64_to_cpu(wire->csum) != header_csum(wire))
		return reject(stream, "its header has a bad checksum");
	if (features & ~FEATURE_ZSTD)
		return refuse(stream, -EOPNOTSUPP,
			      "the stream needs feature %d, which this release does not know",
			      __builtin_ctz(features & ~FEATURE_ZSTD));

	*header = (struct stream_header){
		.size = le64_to_cpu(wire->size),
		.covered = le64_to_cpu(wire->covered),
		.time = (s64)le64_to_cpu(wire->time),
		.rank = le32_to_cpu(wire->rank),
		.compressed = features & FEATURE_ZSTD,
	};
	memcpy(header->guid, wire->guid, GUID_SIZE);
	memcpy(header->base, wire->base, GUID_SIZE);
	if (!load_name(header->name, wire->name) || !load_name(header->base_name, wire->base_name))
		return reject(stream, "its header has a bad name");
	if (!header->size || header->size > MAX_SIZE || header->size % SECTOR_BYTES ||
	    header->covered > header->size || header->rank > MAX_RANK ||
	    is_zero(header->guid, GUID_SIZE) ||
	    (stream_is_full(header) && header->covered != header->size))
		return reject(stream, "its header is malformed");
	begin(stream, wire);
	return 0;
}

int stream_read_header(struct stream *stream)
{
	bool first = !stream->position;
	struct wire_header wire;
	size_t done;
	int r = read_some(stream, &wire, sizeof(wire), &done);

	if (r || (!done && !first))
		return r;
	if (!done)
		return refuse(stream, -EILSEQ, "the stream is empty");
	if (memcmp(wire.magic, MAGIC, min(done, sizeof(wire.magic))) != 0)
		return refuse(stream, -EILSEQ, "%s is not a thresher stream",
			      first ? "the input" : "what follows the stream");
	if (done < sizeof(wire))
		return cut_short(stream);
	return load_header(stream, &wire) ?: 1;
}

static bool record_is_sane(struct stream *stream, u32 type, u32 stored,
			   const struct stream_extent *extent)
{
	const struct stream_header *header = &stream->header;

	if (type == RECORD_END)
		return !stored && stream->covered == header->covered;
	if (!extent->length || (extent->offset | extent->length) % SECTOR_BYTES ||
	    extent->offset < stream->end || extent->offset > header->size ||
	    extent->length > header->size - extent->offset ||
	    extent->length > header->covered - stream->covered)
		return false;
	if (type == RECORD_ZERO)
		return !stored;
	if (extent->length > STREAM_MAX_DATA)
		return false;
	if (type == RECORD_ZSTD)
		return header->compressed && stored && stored <= extent->length;
	return type == RECORD_DATA && stored == extent->length;
}

int stream_read_extent(struct stream *stream, struct stream_extent *extent)
{
	struct wire_record wire;
	u32 type, stored;
	int r = read_all(stream, &wire, sizeof(wire));

	if (r)
		return r;
	if (le64_to_cpu(wire.csum) != record_csum(stream, &wire))
		return reject(stream, "a record has a bad checksum, or is out of place");
	stream->chain = le64_to_cpu(wire.csum);
	type = le32_to_cpu(wire.type);
	stored = le32_to_cpu(wire.stored);
	*extent = (struct stream_extent){ le64_to_cpu(wire.offset), le64_to_cpu(wire.length) };
	if (!record_is_sane(stream, type, stored, extent))
		return reject(stream, "a record is malformed");
	if (type == RECORD_END)
		return 0;

	r = read_all(stream, stream->stored, stored);
	if (r)
		return r;
	if (le64_to_cpu(wire.stored_csum) != XXH64(stream->stored, stored, 0))
		return reject(stream, "data has a bad checksum");
	if (type == RECORD_ZSTD &&
	    ZSTD_decompress(stream->plain, extent->length, stream->stored, stored) !=
	    extent->length)
		return reject(stream, "data does not decompress");

	if (type != RECORD_ZERO)
		extent->data = type == RECORD_ZSTD ? stream->plain : stream->stored;
	stream->end = extent->offset + extent->length;
	stream->covered += extent->length;
	return 1;
}

int stream_write_header(struct stream *stream, const struct stream_header *header, int level)
{
	struct wire_header wire = {
		.magic = MAGIC,
		.version = cpu_to_le32(VERSION_1),
		.features = cpu_to_le32(header->compressed ? FEATURE_ZSTD : 0),
		.size = cpu_to_le64(header->size),
		.covered = cpu_to_le64(header->covered),
		.time = cpu_to_le64(header->time),
		.rank = cpu_to_le32(header->rank),
	};

	memcpy(wire.guid, header->guid, GUID_SIZE);
	memcpy(wire.base, header->base, GUID_SIZE);
	copy_text(wire.name, header->name, sizeof(wire.name));
	copy_text(wire.base_name, header->base_name, sizeof(wire.base_name));
	wire.csum = cpu_to_le64(header_csum(&wire));
	stream->header = *header;
	stream->level = level;
	begin(stream, &wire);
	return write_all(stream, &wire, sizeof(wire));
}

static int write_record(struct stream *stream, u32 type, u64 offset, u64 length, const u8 *data,
			size_t stored)
{
	struct wire_record wire = {
		.type = cpu_to_le32(type),
		.stored = cpu_to_le32(stored),
		.offset = cpu_to_le64(offset),
		.length = cpu_to_le64(length),
		.stored_csum = cpu_to_le64(XXH64(data, stored, 0)),
	};

	stream->chain = record_csum(stream, &wire);
	wire.csum = cpu_to_le64(stream->chain);
	return write_all(stream, &wire, sizeof(wire)) ?: write_all(stream, data, stored);
}

static int flush_zeroes(struct stream *stream)
{
	u64 length = stream->zeroes;

	stream->zeroes = 0;
	if (!length)
		return 0;
	return write_record(stream, RECORD_ZERO, stream->end - length, length, NULL, 0);
}

static int write_run(struct stream *stream, u64 offset, const u8 *data, size_t length, bool zero)
{
	int r = zero && offset == stream->end ? 0 : flush_zeroes(stream);

	stream->end = offset + length;
	stream->covered += length;
	if (zero)
		stream->zeroes += length;
	if (r || zero)
		return r;

	if (stream->header.compressed) {
		size_t size = ZSTD_compress(stream->stored, length, data, length, stream->level);

		/* An error, as when it does not fit, is a huge number. */
		if (size < length)
			return write_record(stream, RECORD_ZSTD, offset, length, stream->stored,
					    size);
	}
	return write_record(stream, RECORD_DATA, offset, length, data, length);
}

int stream_write_data(struct stream *stream, u64 offset, const u8 *data, size_t length)
{
	size_t start, end;
	int r = 0;

	for (start = 0; !r && start < length; start = end) {
		bool zero = is_zero(data + start, min_t(size_t, BLOCK, length - start));

		for (end = start + BLOCK; end < length; end += BLOCK)
			if (is_zero(data + end, min_t(size_t, BLOCK, length - end)) != zero)
				break;
		end = min(end, length);
		r = write_run(stream, offset + start, data + start, end - start, zero);
	}
	return r;
}

int stream_write_end(struct stream *stream)
{
	return flush_zeroes(stream) ?: write_record(stream, RECORD_END, 0, 0, NULL, 0);
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The stream's format. The encoder here follows Documentation/stream.rst, not
 * the command's code, so it pins version 1 and can forge streams with good
 * checksums.
 */

#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>
#include <zstd.h>

#include "stream.h"
#include "unit.h"

#define IMAGE_SIZE	(5 * STREAM_MAX_DATA + 1536)
#define UNTOUCHED	0xee

enum { DATA = 1, ZSTD, ZERO, END };

static u8 bytes[2 * IMAGE_SIZE], image[IMAGE_SIZE], output[IMAGE_SIZE];
static size_t length;
static u64 chain;
static struct stream stream;

static void put(u64 value, size_t size)
{
	while (size--) {
		bytes[length++] = value;
		value >>= 8;
	}
}

static void put_bytes(const void *data, size_t size, size_t field)
{
	memset(bytes + length, 0, field);
	memcpy(bytes + length, data, size);
	length += field;
}

static void seal(size_t start, u64 seed)
{
	chain = XXH64(bytes + start, length - start, seed);
	put(chain, 8);
}

static void put_header(u32 version, u32 features, u64 size, u64 covered, const char *base)
{
	length = 0;
	put_bytes("THRSTRM\n", 8, 8);
	put(version, 4);
	put(features, 4);
	put(size, 8);
	put(covered, 8);
	put(1900000000, 8);
	put(3, 8);
	put_bytes("G", 1, 16);
	put_bytes(base, strlen(base), 16);
	put_bytes("tuesday", 7, 64);
	put_bytes(base, strlen(base), 64 + 40);
	seal(0, 0);
}

static void put_record(u32 type, u64 offset, u64 size, const void *data, size_t stored)
{
	size_t start = length;

	put(type, 4);
	put(stored, 4);
	put(offset, 8);
	put(size, 8);
	put(XXH64(data, stored, 0), 8);
	seal(start, chain);
	put_bytes(data, stored, stored);
}

static void put_end(void)
{
	put_record(END, 0, 0, "", 0);
}

/* Applies the first @size bytes to output. */
static int decode(size_t size)
{
	int fd = memfd_create("stream", 0), r;
	struct stream_extent extent;

	expect(pwrite(fd, bytes, size, 0) == size && !stream_init(&stream, fd), "set-up");
	while ((r = stream_read_header(&stream)) > 0) {
		while ((r = stream_read_extent(&stream, &extent)) > 0) {
			expect(extent.offset + extent.length <= stream.header.size,
			       "out of bounds");
			if (extent.data)
				memcpy(output + extent.offset, extent.data, extent.length);
			else
				memset(output + extent.offset, 0, extent.length);
		}
		if (r)
			break;
	}
	stream_destroy(&stream);
	close(fd);
	return r;
}

/* Leaves what the command writes for ranges of the image in bytes. */
static void encode(const struct stream_header *header, const u64 (*ranges)[2])
{
	int fd = memfd_create("stream", 0);

	expect(!stream_init(&stream, fd) && !stream_write_header(&stream, header, 3), "header");
	for (; (*ranges)[1]; ranges++) {
		u64 offset = (*ranges)[0], end = offset + (*ranges)[1];

		for (; offset < end; offset += STREAM_MAX_DATA)
			expect(!stream_write_data(&stream, offset, image + offset,
						  min_t(u64, end - offset, STREAM_MAX_DATA)),
			       "data");
	}
	expect(!stream_write_end(&stream), "end");
	length = pread(fd, bytes, sizeof(bytes), 0);
	stream_destroy(&stream);
	close(fd);
}

/* Runs of noise, of text and of zeroes. */
static void fill_image(void)
{
	size_t i, kind = 0;

	for (i = 0; i < IMAGE_SIZE; i++) {
		if (!(i % 512) && !(random() % 64))
			kind = random() % 3;
		image[i] = kind == 0 ? random() : kind == 1 ? 'a' + i % 7 : 0;
	}
	memset(image + STREAM_MAX_DATA / 2, 0, 2 * STREAM_MAX_DATA);
}

static void an_image_survives_the_trip(void)
{
	struct stream_header header = { IMAGE_SIZE, IMAGE_SIZE, .guid = { 1 } };
	size_t plain = 0;
	int compressed;

	fill_image();
	for (compressed = 0; compressed < 2; compressed++) {
		header.compressed = compressed;
		encode(&header, (const u64 [][2]) { { 0, IMAGE_SIZE }, {} });
		memset(output, UNTOUCHED, IMAGE_SIZE);
		expect(!decode(length), "%s", stream.error);
		expect(!memcmp(image, output, IMAGE_SIZE), "the content");
		plain = plain ?: length;
	}
	expect(plain < IMAGE_SIZE - 2 * STREAM_MAX_DATA && length < plain * 3 / 4, "%zu, %zu",
	       plain, length);
}

static void version_1_is_as_documented(void)
{
	const struct stream_header header = {
		1 << 20, 9728, 1900000000, 3, false, "G", "monday", "tuesday", "monday",
	};
	const u64 ranges[][2] = {
		{ 512, 1024 }, { 4096, 4096 }, { 8192, 4096 }, { 65536, 512 }, {}
	};
	u8 written[4096];
	size_t size;

	memset(image + 512, 'x', 1024);
	encode(&header, ranges);
	size = length;
	memcpy(written, bytes, size);

	put_header(1, 0, 1 << 20, 9728, "monday");
	put_record(DATA, 512, 1024, image + 512, 1024);
	put_record(ZERO, 4096, 8192, "", 0);
	put_record(ZERO, 65536, 512, "", 0);
	put_end();
	expect(size == length && !memcmp(written, bytes, size), "%zu, %zu", size, length);
	expect(!decode(length), "%s", stream.error);
	expect(stream.header.time == header.time && stream.header.rank == header.rank &&
	       !memcmp(stream.header.guid, header.guid, GUID_SIZE) &&
	       !memcmp(stream.header.base, header.base, GUID_SIZE) &&
	       !strcmp(stream.header.name, "tuesday") && !strcmp(stream.header.base_name, "monday"),
	       "the header");
}

static void put_small_stream(void)
{
	u8 packed[256];

	memset(image, 'x', 2048);
	put_header(1, 1, 4096, 2560, "monday");
	put_record(DATA, 0, 512, image, 512);
	put_record(ZSTD, 1024, 1024, packed, ZSTD_compress(packed, sizeof(packed), image, 1024, 1));
	put_record(ZERO, 3072, 1024, "", 0);
	put_end();
	expect(!decode(length), "%s", stream.error);
	memcpy(image, output, 4096);
}

static void any_flipped_bit_is_refused_before_it_is_used(void)
{
	size_t i;

	put_small_stream();
	for (i = 0; i < length; i++) {
		bytes[i] ^= 1 << i % 8;
		expect(decode(length) == (i / 4 == 2 ? -EOPNOTSUPP : -EILSEQ), "byte %zu", i);
		expect(!memcmp(image, output, 4096), "wrong data for byte %zu", i);
		bytes[i] ^= 1 << i % 8;
	}
}

static void any_cut_is_refused(void)
{
	size_t i;

	put_small_stream();
	for (i = 1; i < length; i++)
		expect(decode(i) == -EILSEQ && strstr(stream.error, "cut short"), "%zu: %s", i,
		       stream.error);
}

static void refused(int error, const char *cause)
{
	expect(decode(length) == error && strstr(stream.error, cause), "not '%s': %s", cause,
	       stream.error);
}

static void records_cannot_be_dropped_or_followed_by_junk(void)
{
	put_small_stream();
	put_bytes("\n", 1, 1);
	refused(-EILSEQ, "what follows the stream");
	length -= 1 + 552;
	memmove(bytes + 256, bytes + 256 + 552, length);
	refused(-EILSEQ, "out of place");
}

static void later_formats_are_refused_by_name(void)
{
	put_header(2, 0, 512, 0, "monday");
	refused(-EOPNOTSUPP, "version 2");
	put_header(1, 0x21, 512, 0, "monday");
	refused(-EOPNOTSUPP, "feature 5");
}

static void good_checksums_do_not_excuse_nonsense(void)
{
	static const struct {
		u32 type;
		u64 offset, size;
		size_t stored;
	} records[] = {
		{ ZERO, 0, 512 }, { ZERO, 1024, 0 }, { ZERO, 1025, 512 }, { ZERO, 1024, 100 },
		{ ZERO, 4 << 20, 512 }, { ZERO, -512ULL, 1024 }, { ZERO, 1024, -512ULL },
		{ ZERO, 1024, 3 << 20 }, { ZERO, 1024, 512, 1 }, { DATA, 1024, 1024, 512 },
		{ DATA, 1024, 2 << 20, 2 << 20 }, { ZSTD, 1024, 512, 0 }, { ZSTD, 1024, 512, 513 },
		{ END }, { 0, 1024, 512 }, { 5, 1024, 512, 512 },
	};
	u8 packed[256];
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(records); i++) {
		put_header(1, 1, 4 << 20, 3 << 20, "monday");
		put_record(ZERO, 0, 512, "", 0);
		put_record(records[i].type, records[i].offset, records[i].size, image,
			   records[i].stored);
		refused(-EILSEQ, "a record is malformed");
	}
	for (i = 512; i <= 2048; i *= 4) {
		put_header(1, 1, 4096, 1024, "monday");
		put_record(ZSTD, 0, 1024, packed,
			   ZSTD_compress(packed, sizeof(packed), image, i, 1));
		refused(-EILSEQ, "does not decompress");
	}
	put_header(1, 0, 4096, 512, "");
	refused(-EILSEQ, "header is malformed");
	put_header(1, 0, 4096, 512, "a freeze");
	refused(-EILSEQ, "bad name");
}

const struct test stream_tests[] = {
	TEST(an_image_survives_the_trip),
	TEST(version_1_is_as_documented),
	TEST(any_flipped_bit_is_refused_before_it_is_used),
	TEST(any_cut_is_refused),
	TEST(records_cannot_be_dropped_or_followed_by_junk),
	TEST(later_formats_are_refused_by_name),
	TEST(good_checksums_do_not_excuse_nonsense),
	{}
};

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: images RECIPE [compat|ro_compat|incompat|version]
 *        images stream
 *
 * Writes a specimen to the current folder, always the same: master.img, pool0.img
 * and so on, and from its model what each view must hold, as *.expected. A second
 * word makes it a pool of a later release. "stream" writes a full stream and an
 * incremental one, in one file.
 */

#include <fcntl.h>
#include <unistd.h>

#include "../../tools/thresher/stream.h"
#include "lib/judge.h"

#define FUTURE_FEATURE	BIT_ULL(63)
#define FUTURE_VERSION	1000

static int create(const char *format, u64 number)
{
	char path[64];
	int fd;

	snprintf(path, sizeof(path), format, number);
	fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
	expect(fd >= 0);
	return fd;
}

static void write_disk(const struct ramdisk *disk, int fd)
{
	u8 data[THR_BLOCK_SIZE];
	u64 sector;

	for (sector = 0; sector < disk->capacity; sector += THR_BLOCK_SECTORS) {
		size_t size = min_t(u64, disk->capacity - sector, THR_BLOCK_SECTORS) * SECTOR_BYTES;

		ramdisk_peek(disk, sector, size / SECTOR_BYTES, data);
		if (memchr_inv(data, 0, size))
			expect_equal(pwrite(fd, data, size, sector * SECTOR_BYTES), size);
	}
	expect_ok(ftruncate(fd, disk->capacity * SECTOR_BYTES) ?: close(fd));
}

static size_t chunk_bytes(const struct specimen *specimen)
{
	return SECTOR_BYTES << specimen->recipe->chunk_shift;
}

static void write_view(const struct specimen *specimen, const u32 *stamps, int fd)
{
	void *data = must_alloc(1, chunk_bytes(specimen));
	u64 chunk;

	for (chunk = 0; chunk < specimen->chunks; chunk++) {
		specimen_chunk(specimen, chunk, stamps[chunk], data);
		expect_equal(write(fd, data, chunk_bytes(specimen)), chunk_bytes(specimen));
	}
	expect_ok(ftruncate(fd, specimen->recipe->sectors * SECTOR_BYTES) ?: close(fd));
	free(data);
}

static void postdate(struct copy *disks, const char *field)
{
	union thr_any_block block;
	unsigned int copy;

	for (copy = 0; copy < 2; copy++) {
		read_block(disks, THR_SUPER_BLOCK(copy), &block);
		if (!strcmp(field, "compat"))
			block.super.compat = cpu_to_le64(FUTURE_FEATURE);
		else if (!strcmp(field, "ro_compat"))
			block.super.ro_compat = cpu_to_le64(FUTURE_FEATURE);
		else if (!strcmp(field, "incompat"))
			block.super.incompat = cpu_to_le64(FUTURE_FEATURE);
		else if (!strcmp(field, "version"))
			block.super.version = cpu_to_le32(FUTURE_VERSION);
		else
			tap_fail("there is no field '%s'", field);
		if (block.super.incompat)
			strscpy(block.super.incompat_name, "time-travel", THR_NAME_SIZE);
		thr_block_seal(&block);
		write_block(disks, THR_SUPER_BLOCK(copy), &block);
	}
}

static void write_pool(struct specimen *specimen)
{
	unsigned int i;

	write_disk(specimen->disks.master, create("master.img", 0));
	for (i = 0; i < specimen->disks.count; i++)
		write_disk(specimen->disks.pool[i],
			   create(specimen->rig.config.cold & BIT(i) ? "pool%llu-cold.img" :
								       "pool%llu.img", i));
	dprintf(create("chunk", 0), "%u\n", 1U << specimen->recipe->chunk_shift);

	write_view(specimen, specimen->volume, create("volume.expected", 0));
	for (i = 0; i < specimen->count; i++) {
		const struct model_snapshot *snapshot = &specimen->snapshots[i];

		write_view(specimen, snapshot->stamps,
			   create("snapshot-%llu.expected", snapshot->id));
		if (snapshot->overlaid)
			write_view(specimen, snapshot->overlaid,
				   create("overlay-%llu.expected", snapshot->id));
	}
}

/* Compressed if it is incremental, so that both kinds of record are there. */
static void send(struct stream *stream, const struct specimen *specimen, const u32 *base,
		 const u32 *stamps)
{
	struct stream_header header = {
		.size = specimen->recipe->sectors * SECTOR_BYTES, .time = *shim.clock, .rank = 2,
		.compressed = base, .guid = { base ? 2 : 1 }, .base = { !!base },
	};
	size_t size = chunk_bytes(specimen);
	void *data = must_alloc(1, size);
	u64 chunk;

	strscpy(header.name, base ? "second" : "first", sizeof(header.name));
	strscpy(header.base_name, base ? "first" : "", sizeof(header.base_name));
	for (chunk = 0; chunk < specimen->chunks; chunk++)
		header.covered += base && base[chunk] == stamps[chunk] ? 0 : size;
	expect_ok(stream_write_header(stream, &header, 3));
	for (chunk = 0; chunk < specimen->chunks; chunk++) {
		specimen_chunk(specimen, chunk, stamps[chunk], data);
		if (!base || base[chunk] != stamps[chunk])
			expect_ok(stream_write_data(stream, chunk * size, data, size));
	}
	expect_ok(stream_write_end(stream));
	free(data);
}

static void write_stream(const struct specimen *specimen)
{
	const u32 *first = specimen->snapshots[0].stamps, *second = specimen->snapshots[1].stamps;
	struct stream stream;

	expect_ok(stream_init(&stream, create("stream", 0)));
	send(&stream, specimen, NULL, first);
	send(&stream, specimen, first, second);
	stream_destroy(&stream);
	write_view(specimen, first, create("snapshot-first.expected", 0));
	write_view(specimen, second, create("snapshot-second.expected", 0));
}

int main(int argc, char **argv)
{
	struct specimen *specimen;
	s64 clock = 1790000000;
	bool stream;
	u64 seed;

	expect_within(argc, 2, 3);
	stream = !strcmp(argv[1], "stream");
	/* Each pool has a UUID of its own. */
	seed = xxh64(argv[argc - 1], strlen(argv[argc - 1]), 0);
	shim.seed = &seed;
	shim.clock = &clock;
	specimen = specimen_create(recipe_named(stream ? "crashed" : argv[1]), 1);
	if (argv[2])
		postdate(&specimen->disks, argv[2]);
	if (stream)
		write_stream(specimen);
	else
		write_pool(specimen);
	specimen_destroy(specimen);
	return 0;
}

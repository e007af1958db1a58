// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: images RECIPE
 *
 * Writes a specimen to the current folder, always the same: master.img, pool0.img
 * and so on, and from its model what each view must hold, as *.expected. Chunks
 * that must fail are zeroes there, and *.lost lists them.
 */

#include <fcntl.h>
#include <unistd.h>

#include "lib/judge.h"

#define SECTOR_BYTES 512ULL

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

static bool loses(const struct specimen *specimen, const u32 *stamps)
{
	u64 chunk;

	for (chunk = 0; chunk < specimen->chunks; chunk++)
		if (stamps[chunk] & (STAMP_LOST | STAMP_GONE))
			return true;
	return false;
}

/* Without @lost, a chunk that was written bare has what was written. */
static void write_view(const struct specimen *specimen, const u32 *stamps, int fd, int lost)
{
	void *data = must_alloc(1, chunk_bytes(specimen));
	u64 chunk;

	for (chunk = 0; chunk < specimen->chunks; chunk++) {
		specimen_chunk(specimen, chunk, stamps[chunk], data);
		if (lost && stamps[chunk] & (STAMP_LOST | STAMP_GONE)) {
			memset(data, 0, chunk_bytes(specimen));
			dprintf(lost, "%llu\n", chunk);
		}
		expect_equal(write(fd, data, chunk_bytes(specimen)), chunk_bytes(specimen));
	}
	expect_ok(ftruncate(fd, specimen->recipe->sectors * SECTOR_BYTES) ?: close(fd));
	free(data);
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

	write_view(specimen, specimen->recipe->ending == END_BARE ? specimen->master :
		   specimen->volume, create("volume.expected", 0),
		   specimen->losses ? create("volume.lost", 0) : 0);
	if (has_bare_writes(specimen) && loses(specimen, specimen->volume))
		write_view(specimen, specimen->volume, create("exported.expected", 0),
			   create("exported.lost", 0));
	for (i = 0; i < specimen->count; i++) {
		const struct model_snapshot *snapshot = &specimen->snapshots[i];

		write_view(specimen, snapshot->stamps,
			   create("snapshot-%llu.expected", snapshot->id),
			   loses(specimen, snapshot->stamps) ?
			   create("snapshot-%llu.lost", snapshot->id) : 0);
		if (snapshot->overlaid)
			write_view(specimen, snapshot->overlaid,
				   create("overlay-%llu.expected", snapshot->id), 0);
	}
}

int main(int argc, char **argv)
{
	struct specimen *specimen;
	s64 clock = 1790000000;
	u64 seed;

	expect_equal(argc, 2);
	/* Each pool has a UUID of its own. */
	seed = xxh64(argv[1], strlen(argv[1]), 0);
	shim.seed = &seed;
	shim.clock = &clock;
	specimen = specimen_create(recipe_named(argv[1]), 1);
	write_pool(specimen);
	specimen_destroy(specimen);
	return 0;
}

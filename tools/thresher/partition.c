// SPDX-License-Identifier: GPL-2.0-only
/*
 * The kernel's partitions of a master would lead past the volume, and have the
 * same UUIDs as the volume's, so they are deleted while it is guarded or up. The
 * volume's are named as kpartx names them: libblkid knows those for partitions,
 * and either program can take over from the other.
 */

#include <blkid/blkid.h>
#include <fcntl.h>
#include <linux/blkpg.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "partition.h"
#include "stack.h"

#define WITHDRAW_TRIES 10

static void probe_table(dev_t dev, u64 offset, u64 size, struct partitions *partitions)
{
	blkid_probe probe = need(blkid_new_probe());
	int fd = device_open(dev, O_RDONLY), i;
	blkid_partlist list = NULL;

	/* What is written through a device above goes past this one's cache. */
	if (fd >= 0 && !posix_fadvise(fd, (off_t)offset, (off_t)size, POSIX_FADV_DONTNEED) &&
	    !blkid_probe_set_device(probe, fd, (blkid_loff_t)offset, (blkid_loff_t)size))
		list = blkid_probe_get_partitions(probe);
	for (i = 0; list && i < blkid_partlist_numof_partitions(list); i++) {
		blkid_partition entry = blkid_partlist_get_partition(list, i);

		if (blkid_partition_is_extended(entry))
			continue;
		partitions->at = grow(partitions->at, partitions->count, sizeof(struct partition));
		partitions->at[partitions->count++] = (struct partition){
			blkid_partition_get_partno(entry),
			blkid_partition_get_start(entry) * SECTOR_BYTES,
			blkid_partition_get_size(entry) * SECTOR_BYTES,
		};
	}
	blkid_free_probe(probe);
	if (fd >= 0)
		close(fd);
}

void partitions_read(const struct area *area, struct partitions *partitions)
{
	u64 offset = 0, size = area->size;
	u8 mark[2];

	*partitions = (struct partitions){};
	/* DOS and GPT both have it. Without this, a mounted file system would lose its cache. */
	if (!area_read(area, mark, SECTOR_BYTES - 2, 2) || big_endian(mark, 2) != 0x55aa)
		return;
	for (; !area->dev; area = area->parent)
		area_descend(area, &offset);
	probe_table(area->dev, offset, min(size, area->size - offset), partitions);
}

void partitions_of(dev_t dev, struct partitions *partitions)
{
	struct area area = {};

	*partitions = (struct partitions){};
	if (area_open(&area, dev))
		partitions_read(&area, partitions);
	area_close(&area);
}

static bool shows_partitions(dev_t dev)
{
	char value[TEXT_SIZE];

	if (device_attribute(dev, "loop/partscan", value, sizeof(value)))
		return *value == '1';
	return device_attribute(dev, "ext_range", value, sizeof(value)) && strcmp(value, "1") != 0;
}

static bool tell_kernel(dev_t disk, int operation, const struct partition *partition)
{
	struct blkpg_partition entry = {
		.start = (s64)partition->start, .length = (s64)partition->length,
		.pno = partition->number,
	};
	struct blkpg_ioctl_arg request = { operation, 0, sizeof(entry), &entry };
	int fd = device_open(disk, O_RDONLY);
	bool busy = fd >= 0 && ioctl(fd, BLKPG, &request) && errno == EBUSY;

	if (fd >= 0)
		close(fd);
	return !busy;
}

/* One that stays open stays. The claim on the disk still keeps it from being used. */
void partitions_withdraw(dev_t disk)
{
	dev_t *devs = device_partitions(disk), *dev;
	unsigned int tries = 0;

	for (dev = devs; *dev; dev++) {
		struct partition partition = { device_partition_number(*dev) };

		while (!tell_kernel(disk, BLKPG_DEL_PARTITION, &partition) &&
		       ++tries < WITHDRAW_TRIES)
			usleep(OPENER_RETRY_US);
	}
	free(devs);
}

/* Not by BLKRRPART, whose event would pass for the disk's arrival and activate the volume. */
void partitions_return(dev_t disk)
{
	struct partitions partitions = {};
	size_t i;

	if (shows_partitions(disk))
		partitions_of(disk, &partitions);
	for (i = 0; i < partitions.count; i++)
		tell_kernel(disk, BLKPG_ADD_PARTITION, &partitions.at[i]);
	free(partitions.at);
}

char *partition_name(char *name, const char *volume, int number)
{
	snprintf(name, MAPPER_NAME_SIZE, "%s%s%d", volume,
		 isdigit((unsigned char)volume[strlen(volume) - 1]) ? "p" : "", number);
	return name;
}

/* Returns its number, or 0 if it is none. */
static int mapped_number(dev_t dev)
{
	char uuid[MAPPER_NAME_SIZE + 1], *end;
	long number;

	if (!device_attribute(dev, "dm/uuid", uuid, sizeof(uuid)) ||
	    !starts_with(uuid, PARTITION_UUID_PREFIX))
		return 0;
	number = strtol(uuid + strlen(PARTITION_UUID_PREFIX), &end, 10);
	return starts_with(end, "-" VOLUME_UUID_PREFIX) ? (int)number : 0;
}

bool is_volume_partition(dev_t dev)
{
	return mapped_number(dev);
}

static int unmap(dev_t dev)
{
	char name[MAPPER_NAME_SIZE];
	struct mapping mapping;
	int r;

	if (!device_attribute(dev, "dm/name", name, sizeof(name)) || mapper_table(name, &mapping))
		return 0;
	r = mapper_remove(&mapping, REMOVE_RETRY);
	if (r == -EBUSY)
		return mapping_busy(&mapping);
	return r && r != -ENXIO ? mapper_fail(r, "cannot remove %s", name) : 0;
}

static void describe(struct mapping *mapping, const struct volume *volume,
		     const struct partition *partition)
{
	dev_t dev = volume->state.dev;

	*mapping = (struct mapping){
		.target = "linear", .sectors = partition->length / SECTOR_BYTES,
	};
	partition_name(mapping->name, volume->name, partition->number);
	snprintf(mapping->uuid, sizeof(mapping->uuid),
		 PARTITION_UUID_PREFIX "%d-" VOLUME_UUID_PREFIX "%s", partition->number,
		 volume->name);
	snprintf(mapping->line, sizeof(mapping->line), "%u:%u %llu", major(dev), minor(dev),
		 partition->start / SECTOR_BYTES);
}

static void map_one(const struct volume *volume, const struct partition *partition)
{
	struct mapping wanted, present;
	const char *cause = NULL;
	int r = 0;

	describe(&wanted, volume, partition);
	if (volume_name_is_valid(wanted.name) && file_exists(FILE_RECORD, wanted.name)) {
		cause = "another volume has that name";
	} else if (mapper_table(wanted.name, &present)) {
		r = mapper_create(&wanted);
	} else if (strcmp(present.uuid, wanted.uuid) != 0) {
		cause = "another device has that name";
	} else if (!*present.target) {
		/* From a command that was killed. */
		r = mapper_remove(&present, REMOVE_RETRY) ?: mapper_create(&wanted);
	} else if (strcmp(present.line, wanted.line) != 0 && present.openers) {
		cause = "it has moved, but is in use";
	} else if (strcmp(present.line, wanted.line) != 0 || present.sectors != wanted.sectors) {
		wanted.dev = present.dev;
		r = mapper_reload(&wanted, &present);
	}
	if (r || cause)
		warn("cannot map partition %d of %s as %s: %s", partition->number, volume->name,
		     wanted.name, cause ?: mapper_cause(r));
}

bool partitions_have(const struct partitions *partitions, int number)
{
	size_t i;

	for (i = 0; i < partitions->count; i++)
		if (partitions->at[i].number == number)
			return true;
	return false;
}

void partitions_map(const struct volume *volume)
{
	struct partitions partitions;
	struct content content;
	dev_t *holders, *holder;
	size_t i;

	if (!shows_partitions(volume->layout.master) || volume->state.suspended ||
	    !file_exists(FILE_RECORD, volume->name))
		return;
	partitions_of(volume->state.dev, &partitions);
	/* The table is then that of an array which the volume is a member of, or a leftover. */
	if (partitions.count && device_content(volume->state.dev, &content) && *content.type)
		partitions.count = 0;

	holders = device_holders(volume->state.dev);
	for (holder = holders; *holder; holder++)
		if (mapped_number(*holder) &&
		    !partitions_have(&partitions, mapped_number(*holder)))
			unmap(*holder);
	free(holders);
	for (i = 0; i < partitions.count; i++)
		map_one(volume, &partitions.at[i]);
	free(partitions.at);
}

/* Returns the device that keeps the volume from going down, or 0. */
static dev_t find_claimed(const struct volume *volume)
{
	dev_t *holders = device_holders(volume->state.dev), *holder, claimed = 0;

	if (!*holders && device_is_claimed(volume->state.dev))
		claimed = volume->state.dev;
	for (holder = holders; !claimed && *holder; holder++)
		if (!mapped_number(*holder))
			claimed = volume->state.dev;
		else if (device_is_claimed(*holder))
			claimed = *holder;
	free(holders);
	return claimed;
}

bool partitions_are_claimed(const struct volume *volume)
{
	return find_claimed(volume);
}

int partitions_check_unused(const struct volume *volume)
{
	dev_t claimed = find_claimed(volume);

	return claimed ? device_check_unused(claimed) : 0;
}

int partitions_unmap(const struct volume *volume)
{
	dev_t *holders = device_holders(volume->state.dev), *holder;
	int r = partitions_check_unused(volume);

	for (holder = holders; !r && *holder; holder++)
		r = mapped_number(*holder) ? unmap(*holder) : 0;
	free(holders);
	return r;
}

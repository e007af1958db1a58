// SPDX-License-Identifier: GPL-2.0-only
/*
 * Finds out from descriptors and superblocks what a table would have said. A
 * disk whose descriptor is damaged is known by any other block of the pool on
 * it, since each names its own address, or else by elimination.
 */

#include "offline.h"
#include "super.h"

/* How far into a disk to look for such a block: past the largest journal. */
#define SEARCHED_BLOCKS (THR_JOURNAL_START + THR_MAX_JOURNAL_BLOCKS + 4 * THR_ZONE_BLOCKS)

struct surveyor {
	struct thr_survey *survey;
	bool mend;
	bool has_uuid;
	struct thr_surveyed disks[THR_MAX_DEVICES];	/* as given */
	unsigned int indexes[THR_MAX_DEVICES];		/* THR_MAX_DEVICES if unknown */
};

/* Is it a whole block of any kind, at its place on some device? */
static bool names_itself(const union thr_any_block *block, u64 number)
{
	u64 address = le64_to_cpu(block->header.address);

	return thr_address_block(address) == number &&
	       thr_address_device(address) < THR_MAX_DEVICES &&
	       !thr_block_fault(block, NULL, le32_to_cpu(block->header.kind), address);
}

static int identify(struct surveyor *surveyor, unsigned int i, const union thr_any_block *block)
{
	u8 *uuid = surveyor->survey->uuid;

	if (surveyor->has_uuid && memcmp(uuid, block->header.uuid, sizeof(block->header.uuid)) != 0)
		return refuse(-EMEDIUMTYPE, "%s belongs to another pool",
			      surveyor->disks[i].disk->name);
	memcpy(uuid, block->header.uuid, sizeof(block->header.uuid));
	surveyor->has_uuid = true;
	surveyor->indexes[i] = thr_address_device(le64_to_cpu(block->header.address));
	return 0;
}

static int read_descriptor(struct surveyor *surveyor, unsigned int i)
{
	struct thr_surveyed *disk = &surveyor->disks[i];
	union thr_any_block block;
	const struct thr_disk_descriptor *descriptor = &block.descriptor;

	if (disk->disk->sector_size > THR_BLOCK_SIZE)
		return refuse(-EMEDIUMTYPE, "%s has sectors larger than 4 KiB", disk->disk->name);
	if (thr_backend_read(disk->disk, 0, &block))
		return 0;
	disk->described = names_itself(&block, 0);
	if ((!disk->described && !(surveyor->mend && thr_block_mend(&block))) ||
	    !names_itself(&block, 0) || !descriptor->serial ||
	    thr_block_fault(&block, NULL, THR_KIND_DESCRIPTOR,
			    thr_address(le32_to_cpu(descriptor->index), 0)) ||
	    le32_to_cpu(descriptor->index) >= THR_MAX_DEVICES) {
		disk->described = false;
		return 0;
	}
	if (le32_to_cpu(descriptor->version) != THR_VERSION)
		return refuse(-EOPNOTSUPP, "%s has format version %u, and this is version %u",
			      disk->disk->name, le32_to_cpu(descriptor->version), THR_VERSION);

	disk->serial = le64_to_cpu(descriptor->serial);
	disk->journal_blocks = le32_to_cpu(descriptor->journal_blocks);
	surveyor->survey->chunk_shift = le32_to_cpu(descriptor->chunk_shift);
	return identify(surveyor, i, &block);
}

/* Once a descriptor has named the pool, blocks that an earlier pool left are passed over. */
static int search_disk(struct surveyor *surveyor, unsigned int i)
{
	union thr_any_block block;
	u64 number;

	for (number = THR_SUPER_BLOCK(0); number < SEARCHED_BLOCKS; number++)
		if (!thr_backend_read(surveyor->disks[i].disk, number, &block) &&
		    names_itself(&block, number) &&
		    (!surveyor->has_uuid ||
		     !memcmp(block.header.uuid, surveyor->survey->uuid, sizeof(block.header.uuid))))
			return identify(surveyor, i, &block);
	return 0;
}

static enum thr_copy read_copy(struct surveyor *surveyor, unsigned int i, unsigned int copy,
			       union thr_any_block *block)
{
	u64 address = thr_address(surveyor->indexes[i], THR_SUPER_BLOCK(copy));
	const struct thr_disk_header *header = &block->header;
	const u8 *uuid = surveyor->survey->uuid;

	if (thr_backend_read(surveyor->disks[i].disk, THR_SUPER_BLOCK(copy), block)) {
		memset(block, 0, sizeof(*block));
		return THR_COPY_BAD;
	}
	if (le64_to_cpu(header->generation) >= THR_MAX_ID)
		return THR_COPY_BAD;
	if (!thr_block_fault(block, uuid, THR_KIND_SUPER, address))
		return THR_COPY_GOOD;
	return le64_to_cpu(header->magic) == THR_MAGIC && le64_to_cpu(header->address) == address &&
	       !memcmp(header->uuid, uuid, sizeof(header->uuid)) ? THR_COPY_TORN : THR_COPY_BAD;
}

/* Chooses as the module does. */
static void read_supers(struct surveyor *surveyor, unsigned int i)
{
	struct thr_survey *survey = surveyor->survey;
	unsigned int index = surveyor->indexes[i], copy;
	union thr_any_block block;
	enum thr_copy copies[2];
	bool newest = false;

	for (copy = 0; copy < 2; copy++) {
		u64 address = thr_address(index, THR_SUPER_BLOCK(copy)), serial;
		bool at_home;
		int order;

		copies[copy] = read_copy(surveyor, i, copy, &block);
		if (copies[copy] != THR_COPY_GOOD &&
		    (!surveyor->mend || !thr_block_mend(&block) ||
		     le64_to_cpu(block.header.generation) >= THR_MAX_ID ||
		     thr_block_fault(&block, survey->uuid, THR_KIND_SUPER, address)))
			continue;
		serial = le64_to_cpu(block.super.devices[index].serial);
		at_home = le32_to_cpu(block.super.home) == index && serial &&
			  serial == (surveyor->disks[i].serial ?: serial);
		order = thr_order(le64_to_cpu(block.header.generation),
				  le64_to_cpu(survey->super.header.generation));
		if (order < 0 || (!order && !at_home))
			continue;
		survey->super = block;
		survey->has_super = at_home;
		survey->newest_copy = copy;
		newest = true;
	}
	if (newest)
		memcpy(survey->copies, copies, sizeof(copies));
}

static int check_super(struct thr_survey *survey)
{
	const struct thr_disk_super *super = &survey->super.super;

	survey->chunk_shift = le32_to_cpu(super->chunk_shift);
	return thr_super_check_features("pool", super, true);
}

bool thr_survey_lacks(const struct thr_survey *survey, unsigned int index)
{
	const struct thr_disk_device *record = &survey->super.super.devices[index];

	return survey->has_super && record->serial && !survey->devices[index].disk &&
	       (record->used_blocks || !(le32_to_cpu(record->flags) & THR_DEVICE_LEAVING));
}

static int place(struct surveyor *surveyor, unsigned int i)
{
	struct thr_survey *survey = surveyor->survey;
	const struct thr_disk_device *record = &survey->super.super.devices[surveyor->indexes[i]];
	struct thr_surveyed *device = &survey->devices[surveyor->indexes[i]];
	struct thr_surveyed disk = surveyor->disks[i];

	if (survey->has_super) {
		u64 serial = le64_to_cpu(record->serial);

		if (!serial || serial != (disk.serial ?: serial))
			return 0;
		disk.serial = serial;
		disk.journal_blocks = le32_to_cpu(record->journal_blocks);
	}
	if (device->disk)
		return refuse(-EMEDIUMTYPE, "%s and %s are both device %u of the pool",
			      device->disk->name, disk.disk->name, surveyor->indexes[i]);
	*device = disk;
	return 0;
}

/* A disk that has only data must be the one device that is left, and have its size. */
static int place_nameless(struct surveyor *surveyor, unsigned int i)
{
	struct thr_backend *disk = surveyor->disks[i].disk;
	u64 blocks = round_down(disk->sectors >> THR_BLOCK_SHIFT, THR_ZONE_BLOCKS);
	struct thr_survey *survey = surveyor->survey;
	unsigned int index, matches = 0;

	for (index = 0; index < THR_MAX_DEVICES; index++) {
		if (thr_survey_lacks(survey, index) &&
		    le64_to_cpu(survey->super.super.devices[index].blocks) == blocks) {
			surveyor->indexes[i] = index;
			matches++;
		}
	}
	surveyor->disks[i].guessed = true;
	if (matches == 1)
		return place(surveyor, i);
	return refuse(-EMEDIUMTYPE, "%s is not a device of %s pool", disk->name,
		      surveyor->has_uuid ? "this" : "a");
}

int thr_survey(struct thr_survey *survey, const struct thr_disks *disks, bool mend)
{
	struct surveyor surveyor = { .survey = survey, .mend = mend };
	unsigned int i;
	int r = 0;

	*survey = (struct thr_survey){ .chunk_shift = UINT_MAX };
	for (i = 0; !r && i < disks->count; i++) {
		surveyor.disks[i].disk = disks->pool[i];
		surveyor.indexes[i] = THR_MAX_DEVICES;
		r = read_descriptor(&surveyor, i);
	}
	for (i = 0; !r && i < disks->count; i++) {
		if (surveyor.indexes[i] == THR_MAX_DEVICES)
			r = search_disk(&surveyor, i);
		if (surveyor.indexes[i] < THR_MAX_DEVICES)
			read_supers(&surveyor, i);
	}
	if (!r && survey->super.header.generation)
		r = check_super(survey);

	for (i = 0; !r && i < disks->count; i++)
		if (surveyor.indexes[i] < THR_MAX_DEVICES)
			r = place(&surveyor, i);
	for (i = 0; !r && i < disks->count; i++)
		if (surveyor.indexes[i] == THR_MAX_DEVICES)
			r = place_nameless(&surveyor, i);
	return r;
}

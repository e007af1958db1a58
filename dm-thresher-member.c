// SPDX-License-Identifier: GPL-2.0-only
/*
 * Which disks make a pool. A descriptor says whose device a disk is, and the
 * superblock lists the devices that must be there. Two may be missing: one that
 * was evacuated, and a cold one for which the table has a disk that is out of
 * reach. The pool then opens without the snapshots that need it.
 */

#include "super.h"

/* The journal takes one block in so many of its device, within the format's limits. */
#define JOURNAL_SHARE 128

static u64 usable_blocks(struct thr_disk *disk)
{
	return min(round_down(thr_disk_sectors(disk) >> THR_BLOCK_SHIFT, (u64)THR_ZONE_BLOCKS),
		   BIT_ULL(THR_DEVICE_SHIFT - 1));
}

static unsigned int journal_blocks(const struct thr_device *device)
{
	return device->first - THR_JOURNAL_START;
}

int thr_check_sector_size(struct thr_pool *pool, struct thr_disk *disk)
{
	unsigned int size = thr_disk_sector_size(disk);

	if (size > THR_BLOCK_SIZE)
		return thr_refuse(pool, -EINVAL, "%s has sectors of %u bytes, more than %u",
				  thr_disk_name(disk), size, THR_BLOCK_SIZE);
	if (size > thr_chunk_size(pool))
		return thr_refuse(pool, -EINVAL,
				  "the chunk of %zu bytes is smaller than the %u-byte sectors of %s",
				  thr_chunk_size(pool), size, thr_disk_name(disk));
	return 0;
}

static int read_first_block(struct thr_disk *disk, void *block)
{
	if (thr_disk_sectors(disk) < THR_BLOCK_SECTORS)
		return -ENOSPC;
	return thr_disk_io(THR_READ, disk, 0, THR_BLOCK_SECTORS, block);
}

/* The first member that is read gives the pool its identity. */
static int read_descriptor(struct thr_pool *pool, struct thr_member *member, bool known)
{
	const struct thr_disk_descriptor *descriptor = pool->block;
	const char *name = thr_disk_name(member->disk), *fault;

	if (le64_to_cpu(descriptor->header.magic) != THR_MAGIC)
		return thr_refuse(pool, -EINVAL,
				  "%s is not a pool, and its first 4 KiB are not zero", name);

	member->index = le32_to_cpu(descriptor->index);
	member->serial = le64_to_cpu(descriptor->serial);
	fault = thr_block_fault(descriptor, NULL, THR_KIND_DESCRIPTOR,
				thr_address(member->index, 0));
	if (fault || member->index >= THR_MAX_DEVICES || !member->serial)
		return thr_refuse(pool, -EILSEQ, "the descriptor of %s is damaged: %s", name,
				  fault ?: "bad index or serial");
	if (le32_to_cpu(descriptor->version) != THR_VERSION)
		return thr_refuse(pool, -EOPNOTSUPP,
				  "%s has format version %u, and this is version %u",
				  name, le32_to_cpu(descriptor->version), THR_VERSION);
	if (known && memcmp(descriptor->header.uuid, pool->uuid, sizeof(pool->uuid)))
		return thr_refuse(pool, -EINVAL, "%s belongs to another pool", name);
	memcpy(pool->uuid, descriptor->header.uuid, sizeof(pool->uuid));
	member->state = THR_MEMBER_KNOWN;
	return 0;
}

static int read_member(struct thr_pool *pool, struct thr_member *member, bool cold, bool known)
{
	const char *name = thr_disk_name(member->disk);
	int r = thr_check_sector_size(pool, member->disk);

	if (r)
		return r;
	r = read_first_block(member->disk, pool->block);
	if (r && cold) {
		member->state = THR_MEMBER_ABSENT;
		return 0;
	}
	if (usable_blocks(member->disk) < THR_MIN_DEVICE_BLOCKS)
		return thr_refuse(pool, -ENOSPC,
				  "%s is too small for a pool: it has %llu sectors, and needs %u",
				  name, thr_disk_sectors(member->disk),
				  THR_MIN_DEVICE_BLOCKS << THR_BLOCK_SHIFT);
	if (r)
		return thr_refuse(pool, -EIO, "cannot read %s", name);
	if (memchr_inv(pool->block, 0, THR_BLOCK_SIZE))
		return read_descriptor(pool, member, known);
	member->state = THR_MEMBER_BLANK;
	return 0;
}

/* For disks that are out of reach, and that no device of the pool accounts for. */
static int refuse_absent(struct thr_pool *pool, unsigned long absent)
{
	unsigned int i = find_first_bit(&absent, THR_MAX_DEVICES);

	if (!absent)
		return 0;
	return thr_refuse(pool, -EIO, "cannot read %s", thr_disk_name(pool->config.disks[i]));
}

int thr_members_read(struct thr_pool *pool, struct thr_member *members)
{
	bool known = false;
	unsigned int i;

	pool->absent = 0;
	for (i = 0; i < pool->config.nr_disks; i++) {
		int r;

		members[i].disk = pool->config.disks[i];
		r = read_member(pool, &members[i], test_bit(i, &pool->config.cold), known);
		if (r)
			return r;
		known |= members[i].state == THR_MEMBER_KNOWN;
		__assign_bit(i, &pool->absent, members[i].state == THR_MEMBER_ABSENT);
	}
	return known ? 1 : refuse_absent(pool, pool->absent);
}

int thr_members_blame(struct thr_pool *pool, const struct thr_member *members)
{
	unsigned int i;

	for (i = 0; i < pool->config.nr_disks; i++)
		if (members[i].state == THR_MEMBER_KNOWN && !members[i].index)
			return thr_refuse(pool, -EILSEQ, "both superblocks on %s are damaged",
					  thr_disk_name(members[i].disk));
	return thr_refuse(pool, -ENODEV,
			  "device 0 of the pool, with its superblocks, is missing, or they have moved and are damaged");
}

static int load_record(struct thr_pool *pool, unsigned int index,
		       const struct thr_disk_device *record)
{
	struct thr_device *device = &pool->space.devices[index];
	unsigned int journal = le32_to_cpu(record->journal_blocks);

	*device = (struct thr_device){
		.serial = le64_to_cpu(record->serial),
		.flags = le32_to_cpu(record->flags),
		.first = THR_JOURNAL_START + (u64)journal,
		.blocks = le64_to_cpu(record->blocks),
		.used_blocks = le64_to_cpu(record->used_blocks),
		.free_units = le64_to_cpu(record->free_units),
		.ready_units = le64_to_cpu(record->free_units),
	};
	pool->space.end = index + 1;

	if (!journal || journal % THR_ZONE_BLOCKS || journal > THR_MAX_JOURNAL_BLOCKS ||
	    device->flags & ~(THR_DEVICE_COLD | THR_DEVICE_LEAVING) ||
	    (device->flags & THR_DEVICE_COLD && index == pool->journal.home) ||
	    device->blocks <= device->first || device->blocks % THR_ZONE_BLOCKS ||
	    device->blocks >> THR_DEVICE_SHIFT ||
	    device->used_blocks > device->blocks - device->first ||
	    device->free_units > (device->blocks - device->first) >> ilog2(pool->space.unit))
		return thr_refuse(pool, -EILSEQ, "the record of device %u is malformed", index);
	return 0;
}

static bool is_evacuated(struct thr_pool *pool, unsigned int index)
{
	const struct thr_device *device = &pool->space.devices[index];

	return device->flags & THR_DEVICE_LEAVING && !device->used_blocks &&
	       index != pool->journal.home;
}

static int take_disk(struct thr_pool *pool, unsigned int index, struct thr_disk *disk, bool cold)
{
	struct thr_device *device = &pool->space.devices[index];

	if (device->disk)
		return thr_refuse(pool, -EINVAL, "%s and %s are both device %u of the pool",
				  thr_disk_name(device->disk), thr_disk_name(disk), index);
	if (usable_blocks(disk) < device->blocks)
		return thr_refuse(pool, -EINVAL, "%s has shrunk from %llu to %llu sectors",
				  thr_disk_name(disk), device->blocks << THR_BLOCK_SHIFT,
				  thr_disk_sectors(disk));
	if (cold && !(device->flags & THR_DEVICE_COLD) && !is_evacuated(pool, index))
		return thr_refuse(pool, -EBUSY, "%s must be evacuated before it can be a cold_dev",
				  thr_disk_name(disk));

	/* A table that lists a device puts it back into service. */
	if (device->flags & THR_DEVICE_LEAVING)
		thr_tier_restart(pool);
	device->flags = cold ? THR_DEVICE_COLD : 0;
	device->disk = disk;
	return 0;
}

static int do_without(struct thr_pool *pool, unsigned int index, unsigned long *absent)
{
	struct thr_device *device = &pool->space.devices[index];

	if (is_evacuated(pool, index)) {
		*device = (struct thr_device){};
		thr_tier_restart(pool);
		return 0;
	}
	if (!(device->flags & THR_DEVICE_COLD) || !*absent)
		return thr_refuse(pool, -ENODEV,
				  "device %u of the pool, of %llu sectors, is missing",
				  index, device->blocks << THR_BLOCK_SHIFT);

	thr_log(pool->config.name, "cold device %u is out of reach; reload when it is back", index);
	device->flags = THR_DEVICE_COLD;
	*absent &= *absent - 1;
	return 0;
}

int thr_members_match(struct thr_pool *pool, const struct thr_member *members,
		      const struct thr_disk_device *records)
{
	unsigned long absent = pool->absent;
	unsigned int index, i;
	int r = 0;

	for (index = 0; !r && index < THR_MAX_DEVICES; index++) {
		struct thr_device *device = &pool->space.devices[index];

		if (!records[index].serial)
			continue;
		r = load_record(pool, index, &records[index]);
		for (i = 0; !r && i < pool->config.nr_disks; i++)
			if (members[i].state == THR_MEMBER_KNOWN && members[i].index == index &&
			    members[i].serial == device->serial)
				r = take_disk(pool, index, members[i].disk,
					      test_bit(i, &pool->config.cold));
		if (!r && !device->disk)
			r = do_without(pool, index, &absent);
	}
	if (!r)
		thr_members_set_home(pool, pool->journal.home);
	return r ?: refuse_absent(pool, absent);
}

void thr_members_store(struct thr_pool *pool, struct thr_disk_device *records)
{
	unsigned int i;

	for (i = 0; i < pool->space.end; i++) {
		const struct thr_device *device = &pool->space.devices[i];

		if (!device->serial)
			continue;
		records[i] = (struct thr_disk_device){
			.serial = cpu_to_le64(device->serial),
			.blocks = cpu_to_le64(device->blocks),
			.used_blocks = cpu_to_le64(device->used_blocks),
			.free_units = cpu_to_le64(device->free_units),
			.journal_blocks = cpu_to_le32(journal_blocks(device)),
			.flags = cpu_to_le32(device->flags),
		};
	}
}

void thr_members_set_home(struct thr_pool *pool, unsigned int index)
{
	pool->journal.home = index;
	pool->journal.size = journal_blocks(&pool->space.devices[index]);
}

int thr_member_write(struct thr_pool *pool, enum thr_kind kind, u64 address)
{
	struct thr_disk *disk = thr_device_at(pool, address)->disk;

	thr_block_stamp(pool, pool->block, kind, address);
	thr_block_seal(pool->block);
	return thr_disk_io(THR_WRITE, disk, thr_address_sector(address), THR_BLOCK_SECTORS,
			   pool->block) ?: thr_disk_flush(disk);
}

int thr_member_describe(struct thr_pool *pool, unsigned int index)
{
	struct thr_disk_descriptor *descriptor = memset(pool->block, 0, THR_BLOCK_SIZE);
	struct thr_device *device = &pool->space.devices[index];

	descriptor->version = cpu_to_le32(THR_VERSION);
	descriptor->index = cpu_to_le32(index);
	descriptor->serial = cpu_to_le64(device->serial);
	descriptor->chunk_shift = cpu_to_le32(pool->config.chunk_shift);
	descriptor->journal_blocks = cpu_to_le32(journal_blocks(device));
	return thr_member_write(pool, THR_KIND_DESCRIPTOR, thr_address(index, 0));
}

bool thr_member_answers(struct thr_pool *pool, unsigned int index, void *block)
{
	const struct thr_device *device = &pool->space.devices[index];
	const struct thr_disk_descriptor *descriptor = block;

	return device->disk && !read_first_block(device->disk, block) &&
	       !thr_block_fault(block, pool->uuid, THR_KIND_DESCRIPTOR, thr_address(index, 0)) &&
	       le64_to_cpu(descriptor->serial) == device->serial;
}

static void grow(struct thr_pool *pool, struct thr_device *device)
{
	u64 blocks = max(usable_blocks(device->disk), device->blocks);
	u64 units = (blocks - device->blocks) >> ilog2(pool->space.unit);

	device->blocks = blocks;
	device->free_units += units;
	device->ready_units += units;
}

unsigned int thr_member_add(struct thr_pool *pool, unsigned int position)
{
	struct thr_disk *disk = pool->config.disks[position];
	struct thr_device *device = pool->space.devices;
	u64 share = round_down(usable_blocks(disk) / JOURNAL_SHARE, THR_ZONE_BLOCKS);
	u64 first = THR_JOURNAL_START +
		    clamp_t(u64, share, THR_ZONE_BLOCKS, THR_MAX_JOURNAL_BLOCKS);
	unsigned int index;

	/* Each device has a disk in the table, so there is room for this one. */
	while (device->serial)
		device++;
	index = device - pool->space.devices;
	pool->space.end = max(pool->space.end, index + 1);
	*device = (struct thr_device){
		.disk = disk,
		.serial = get_random_u64() | 1,		/* never 0, which means unused */
		.flags = test_bit(position, &pool->config.cold) ? THR_DEVICE_COLD : 0,
		.first = first,
		.blocks = first,
	};
	grow(pool, device);
	return index;
}

int thr_members_extend(struct thr_pool *pool)
{
	unsigned int i;

	for (i = 0; i < pool->config.nr_disks; i++) {
		struct thr_disk *disk = pool->config.disks[i];
		unsigned int index = thr_space_device(pool, disk);

		if (index < THR_MAX_DEVICES)
			grow(pool, &pool->space.devices[index]);
		/* Blank, dropped earlier, or left by an attempt that did not finish. */
		else if (!test_bit(i, &pool->absent) &&
			 thr_member_describe(pool, thr_member_add(pool, i)))
			return thr_refuse(pool, -EIO, "cannot write to %s", thr_disk_name(disk));
	}
	return 0;
}

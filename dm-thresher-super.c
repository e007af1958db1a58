// SPDX-License-Identifier: GPL-2.0-only
/*
 * Descriptors say which pool a disk belongs to, and superblocks what the pool
 * holds as of a checkpoint.
 *
 * A checkpoint writes both superblocks, one after the other, before any space
 * is reused or the journal starts over. Whichever of them survives a crash or
 * rots later, the newest one that is whole is right.
 */

#include "super.h"

#define FINGERPRINT_HEAD	32	/* blocks: where file systems keep their superblocks */
#define FINGERPRINT_SAMPLES	16

/* What block 0 of a table's device says. */
struct member {
	struct thr_disk *disk;
	bool blank;
	unsigned int index;
	u64 serial;
};

static int block_io(enum thr_direction direction, struct thr_disk *disk, u64 number, void *block)
{
	return thr_disk_io(direction, disk, number << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, block);
}

static int write_durably(struct thr_disk *disk, u64 number, void *block)
{
	thr_block_seal(block);
	return block_io(THR_WRITE, disk, number, block) ?: thr_disk_flush(disk);
}

static u64 usable_blocks(struct thr_disk *disk)
{
	return min(round_down(thr_disk_sectors(disk) >> THR_BLOCK_SHIFT, (u64)THR_ZONE_BLOCKS),
		   BIT_ULL(THR_DEVICE_SHIFT - 1));
}

static int check_disk(struct thr_pool *pool, struct thr_disk *disk)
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

static int check_master(struct thr_pool *pool)
{
	struct thr_disk *master = pool->config.master;
	u64 sectors = pool->config.sectors;

	if (sectors > THR_MAX_SECTORS)
		return thr_refuse(pool, -EINVAL, "a volume has at most %llu sectors",
				  THR_MAX_SECTORS);
	if (sectors > thr_disk_sectors(master))
		return thr_refuse(pool, -EINVAL,
				  "the master %s is too small: it has %llu sectors, the volume %llu",
				  thr_disk_name(master), thr_disk_sectors(master), sectors);
	if ((sectors << THR_SECTOR_SHIFT) & (thr_disk_sector_size(master) - 1))
		return thr_refuse(pool, -EINVAL,
				  "the volume's length is not a multiple of the master's sector");
	return check_disk(pool, master);
}

/* The first member that is read gives the pool its identity. */
static int read_member(struct thr_pool *pool, struct member *member, bool *known)
{
	const struct thr_disk_descriptor *descriptor = pool->block;
	const char *name = thr_disk_name(member->disk), *fault;
	int r = check_disk(pool, member->disk);

	if (r)
		return r;
	if (thr_disk_sectors(member->disk) >= THR_BLOCK_SECTORS) {
		if (block_io(THR_READ, member->disk, 0, pool->block))
			return thr_refuse(pool, -EIO, "cannot read %s", name);
	} else {
		memset(pool->block, 0, THR_BLOCK_SIZE);
	}

	member->blank = !memchr_inv(pool->block, 0, THR_BLOCK_SIZE);
	if (usable_blocks(member->disk) < THR_MIN_DEVICE_BLOCKS)
		return thr_refuse(pool, -ENOSPC,
				  "%s is too small for a pool: it has %llu sectors, and needs %u",
				  name, thr_disk_sectors(member->disk),
				  THR_MIN_DEVICE_BLOCKS << THR_BLOCK_SHIFT);
	if (member->blank)
		return 0;
	if (le64_to_cpu(descriptor->header.magic) != THR_MAGIC)
		return thr_refuse(pool, -EINVAL,
				  "%s is not a pool, and its first 4 KiB are not zero",
				  name);

	member->index = le32_to_cpu(descriptor->index);
	member->serial = le64_to_cpu(descriptor->serial);
	fault = thr_block_fault(descriptor, NULL, THR_KIND_DESCRIPTOR,
				thr_address(member->index, 0));
	if (fault || member->index >= THR_MAX_DEVICES)
		return thr_refuse(pool, -EILSEQ, "the descriptor of %s is damaged: %s", name,
				  fault ?: "bad index");
	if (le32_to_cpu(descriptor->version) != THR_VERSION)
		return thr_refuse(pool, -EOPNOTSUPP,
				  "%s has format version %u, and this is version %u",
				  name, le32_to_cpu(descriptor->version), THR_VERSION);
	if (*known && memcmp(descriptor->header.uuid, pool->uuid, sizeof(pool->uuid)))
		return thr_refuse(pool, -EINVAL, "%s belongs to another pool", name);
	memcpy(pool->uuid, descriptor->header.uuid, sizeof(pool->uuid));
	*known = true;
	return 0;
}

/* Returns the generation of a copy, or 0 if it is no good. */
static u64 read_copy(struct thr_pool *pool, struct thr_disk *disk, unsigned int copy)
{
	const struct thr_disk_header *header = pool->block;

	if (block_io(THR_READ, disk, THR_SUPER_BLOCK(copy), pool->block) ||
	    thr_block_fault(header, pool->uuid, THR_KIND_SUPER, THR_SUPER_BLOCK(copy)))
		return 0;
	return le64_to_cpu(header->generation);
}

/* Leaves the newest whole superblock in pool->block. */
static int read_newest(struct thr_pool *pool, struct thr_disk *disk)
{
	u64 first = read_copy(pool, disk, 0), second = read_copy(pool, disk, 1);

	pool->stale_super = first > second;
	pool->generation = (first > second ? read_copy(pool, disk, 0) : second) + 1;
	if (pool->generation <= 1 || pool->generation > THR_MAX_ID)
		return thr_refuse(pool, -EILSEQ, "both superblocks on %s are damaged",
				  thr_disk_name(disk));
	return 0;
}

static int check_features(struct thr_pool *pool, const struct thr_disk_super *super)
{
	u64 incompat = le64_to_cpu(super->incompat), ro_compat = le64_to_cpu(super->ro_compat);

	if (le32_to_cpu(super->version) != THR_VERSION)
		return thr_refuse(pool, -EOPNOTSUPP,
				  "the pool has format version %u, and this is version %u",
				  le32_to_cpu(super->version), THR_VERSION);
	if (incompat)
		return thr_refuse(pool, -EOPNOTSUPP,
				  "the pool needs incompatible feature %d, which is unknown",
				  fls64(incompat) - 1);
	if (ro_compat && !pool->config.read_only)
		return thr_refuse(pool, -EOPNOTSUPP,
				  "the pool needs read-only-compatible feature %d, which is unknown",
				  fls64(ro_compat) - 1);
	if (le32_to_cpu(super->chunk_shift) != pool->config.chunk_shift)
		return thr_refuse(pool, -EINVAL, "the pool has a chunk of %u sectors, not %u",
				  1U << (le32_to_cpu(super->chunk_shift) % 32),
				  thr_chunk_sectors(pool));
	return 0;
}

static int load_state(struct thr_pool *pool, const struct thr_disk_super *super)
{
	bool sane = true;
	unsigned int i;
	int r = 0;

	pool->compat = le64_to_cpu(super->compat);
	pool->clean = le32_to_cpu(super->flags) & THR_SUPER_CLEAN;
	pool->sectors = le64_to_cpu(super->sectors);
	pool->fingerprint = le64_to_cpu(super->fingerprint);
	pool->journal.size = le32_to_cpu(super->journal_blocks);
	pool->tree.root = thr_pointer_load(&super->root);
	pool->tree.committed = pool->tree.root;
	for (i = 0; i < THR_SETTINGS; i++) {
		pool->settings[i] = le64_to_cpu(super->settings[i]);
		sane &= thr_setting_valid(i, pool->settings[i]);
	}
	for (i = 0; i < THR_COUNTERS; i++) {
		pool->counters[i] = le64_to_cpu(super->counters[i]);
		sane &= i > THR_RUN_BLOCKS || pool->counters[i] <= THR_MAX_ID;
	}
	for (i = 0; i < THR_REGIONS; i++) {
		pool->regions[i].open.id = le64_to_cpu(super->regions[i].open);
		pool->regions[i].live = le64_to_cpu(super->regions[i].live);
		pool->regions[i].stored = le64_to_cpu(super->regions[i].stored);
	}
	if (!sane || !pool->sectors || !pool->journal.size ||
	    pool->journal.size % THR_ZONE_BLOCKS ||
	    pool->journal.size > THR_MAX_JOURNAL_BLOCKS || !super->devices[0].serial)
		return thr_refuse(pool, -EILSEQ, "the superblock is malformed");

	pool->row.nr_restores = 0;
	for (i = 0; !r && i < THR_MAX_RESTORES && super->restores[i].source; i++) {
		const struct thr_disk_restore *restore = &super->restores[i];

		r = thr_restore_begin(pool, le64_to_cpu(restore->source),
				      le64_to_cpu(restore->span), le64_to_cpu(restore->chunks));
		pool->row.restores[i].cursor = min(le64_to_cpu(restore->cursor),
						   thr_volume_chunks(pool));
	}
	return r;
}

static u64 first_block(struct thr_pool *pool, unsigned int index)
{
	return THR_JOURNAL_START + (index ? 0 : pool->journal.size);
}

static int load_device(struct thr_pool *pool, unsigned int index,
		       const struct thr_disk_device *disk,
		       const struct member *members)
{
	struct thr_device *device = &pool->space.devices[index];
	unsigned int i;

	*device = (struct thr_device){
		.serial = le64_to_cpu(disk->serial),
		.first = first_block(pool, index),
		.blocks = le64_to_cpu(disk->blocks),
		.used_blocks = le64_to_cpu(disk->used_blocks),
		.free_units = le64_to_cpu(disk->free_units),
		.ready_units = le64_to_cpu(disk->free_units),
	};
	for (i = 0; i < pool->config.nr_disks; i++) {
		if (members[i].blank || members[i].index != index ||
		    members[i].serial != device->serial)
			continue;
		if (device->disk)
			return thr_refuse(pool, -EINVAL, "%s and %s are both device %u of the pool",
					  thr_disk_name(device->disk),
					  thr_disk_name(members[i].disk), index);
		device->disk = members[i].disk;
	}

	if (device->blocks <= device->first || device->blocks % THR_ZONE_BLOCKS ||
	    device->used_blocks > device->blocks - device->first ||
	    device->free_units > (device->blocks - device->first) >> ilog2(pool->space.unit))
		return thr_refuse(pool, -EILSEQ, "the record of device %u is malformed", index);
	if (!device->disk)
		return thr_refuse(pool, -ENODEV,
				  "device %u of the pool, of %llu sectors, is missing",
				  index, device->blocks << THR_BLOCK_SHIFT);
	if (usable_blocks(device->disk) < device->blocks)
		return thr_refuse(pool, -EINVAL, "%s has shrunk from %llu to %llu sectors",
				  thr_disk_name(device->disk), device->blocks << THR_BLOCK_SHIFT,
				  thr_disk_sectors(device->disk));
	return 0;
}

static int load_pool(struct thr_pool *pool, const struct member *members)
{
	const struct thr_disk_super *super = pool->block;
	unsigned int i = 0;
	int r;

	while (members[i].blank || members[i].index)
		if (++i == pool->config.nr_disks)
			return thr_refuse(pool, -ENODEV,
					  "device 0 of the pool, with its superblocks, is missing");

	r = read_newest(pool, members[i].disk) ?: check_features(pool, super) ?:
	    load_state(pool, super);
	for (i = 0; !r && i < THR_MAX_DEVICES; i++)
		if (super->devices[i].serial)
			r = load_device(pool, i, &super->devices[i], members);
	if (!r && pool->config.sectors < pool->sectors)
		return thr_refuse(pool, -EINVAL,
				  "the volume cannot shrink from %llu to %llu sectors",
				  pool->sectors, pool->config.sectors);
	return r;
}

int thr_super_load(struct thr_pool *pool)
{
	struct member *members = kcalloc(THR_MAX_DEVICES, sizeof(*members), GFP_KERNEL);
	bool known = false;
	unsigned int i;
	int r;

	if (!members)
		return -ENOMEM;
	memset(pool->space.devices, 0, sizeof(pool->space.devices));
	pool->generation = 0;

	r = check_master(pool);
	for (i = 0; !r && i < pool->config.nr_disks; i++) {
		members[i].disk = pool->config.disks[i];
		r = read_member(pool, &members[i], &known);
	}
	if (!r && known)
		r = load_pool(pool, members);
	kfree(members);
	return r;
}

static void fill_super(struct thr_pool *pool, struct thr_disk_super *super)
{
	unsigned int i;

	memset(super, 0, THR_BLOCK_SIZE);
	super->version = cpu_to_le32(THR_VERSION);
	super->flags = cpu_to_le32(pool->clean ? THR_SUPER_CLEAN : 0);
	super->compat = cpu_to_le64(pool->compat);
	super->chunk_shift = cpu_to_le32(pool->config.chunk_shift);
	super->journal_blocks = cpu_to_le32(pool->journal.size);
	super->sectors = cpu_to_le64(pool->sectors);
	super->fingerprint = cpu_to_le64(pool->fingerprint);
	super->root = thr_pointer_store(pool->tree.root);
	for (i = 0; i < THR_SETTINGS; i++)
		super->settings[i] = cpu_to_le64(pool->settings[i]);
	for (i = 0; i < THR_COUNTERS; i++)
		super->counters[i] = cpu_to_le64(pool->counters[i]);

	for (i = 0; i < THR_REGIONS; i++) {
		super->regions[i].open = cpu_to_le64(pool->regions[i].open.id);
		super->regions[i].live = cpu_to_le64(pool->regions[i].live);
		super->regions[i].stored = cpu_to_le64(pool->regions[i].stored);
	}
	for (i = 0; i < pool->row.nr_restores; i++) {
		super->restores[i].source = cpu_to_le64(pool->row.restores[i].source);
		super->restores[i].span = cpu_to_le64(pool->row.restores[i].span);
		super->restores[i].cursor = cpu_to_le64(pool->row.restores[i].cursor);
		super->restores[i].chunks = cpu_to_le64(pool->row.restores[i].chunks);
	}
	for (i = 0; i < THR_MAX_DEVICES; i++) {
		super->devices[i].serial = cpu_to_le64(pool->space.devices[i].serial);
		super->devices[i].blocks = cpu_to_le64(pool->space.devices[i].blocks);
		super->devices[i].used_blocks = cpu_to_le64(pool->space.devices[i].used_blocks);
		super->devices[i].free_units = cpu_to_le64(pool->space.devices[i].free_units);
	}
}

int thr_super_write(struct thr_pool *pool)
{
	unsigned int i;

	fill_super(pool, pool->block);
	for (i = 0; i < 2; i++) {
		u64 number = THR_SUPER_BLOCK(i ^ pool->stale_super);
		int r;

		thr_block_stamp(pool, pool->block, THR_KIND_SUPER, number);
		r = write_durably(pool->space.devices[0].disk, number, pool->block);
		if (r)
			return r;
	}
	pool->generation++;
	return 0;
}

static int write_descriptor(struct thr_pool *pool, unsigned int index)
{
	struct thr_disk_descriptor *descriptor = memset(pool->block, 0, THR_BLOCK_SIZE);
	struct thr_device *device = &pool->space.devices[index];

	thr_block_stamp(pool, descriptor, THR_KIND_DESCRIPTOR, thr_address(index, 0));
	descriptor->version = cpu_to_le32(THR_VERSION);
	descriptor->index = cpu_to_le32(index);
	descriptor->serial = cpu_to_le64(device->serial);
	descriptor->chunk_shift = cpu_to_le32(pool->config.chunk_shift);
	descriptor->journal_blocks = cpu_to_le32(pool->journal.size);
	return write_durably(device->disk, 0, descriptor);
}

static void grow_device(struct thr_pool *pool, struct thr_device *device)
{
	u64 blocks = usable_blocks(device->disk);
	u64 units = (blocks - device->blocks) >> ilog2(pool->space.unit);

	device->blocks = blocks;
	device->free_units += units;
	device->ready_units += units;
}

static void new_device(struct thr_pool *pool, unsigned int index, struct thr_disk *disk)
{
	struct thr_device *device = &pool->space.devices[index];

	*device = (struct thr_device){
		.disk = disk,
		.serial = get_random_u64() | 1,
		.first = first_block(pool, index),
		.blocks = first_block(pool, index),
	};
	grow_device(pool, device);
}

int thr_super_format(struct thr_pool *pool)
{
	struct thr_disk *disk = pool->config.disks[0];

	get_random_bytes(pool->uuid, sizeof(pool->uuid));
	pool->generation = 1;
	pool->sectors = pool->config.sectors;
	pool->journal.size = clamp_t(u64, round_down(usable_blocks(disk) / 128, THR_ZONE_BLOCKS),
				     THR_ZONE_BLOCKS, THR_MAX_JOURNAL_BLOCKS);
	thr_settings_default(pool);
	new_device(pool, 0, disk);

	/* The descriptor comes last: until it is there, the disk is still blank. */
	return thr_super_write(pool) ?: write_descriptor(pool, 0);
}

int thr_super_extend(struct thr_pool *pool)
{
	struct thr_device *devices = pool->space.devices;
	unsigned int i, index;

	for (i = 0; i < pool->config.nr_disks; i++) {
		struct thr_disk *disk = pool->config.disks[i];
		int r;

		index = thr_space_device(pool, disk);
		if (index < THR_MAX_DEVICES) {
			grow_device(pool, &devices[index]);
			continue;
		}

		/* Blank, or left with a descriptor by an attempt that did not finish. */
		index = thr_space_device(pool, NULL);
		new_device(pool, index, disk);
		r = write_descriptor(pool, index);
		if (r)
			return thr_refuse(pool, r, "cannot write to %s", thr_disk_name(disk));
	}
	return 0;
}

int thr_fingerprint(struct thr_pool *pool, u64 *fingerprint)
{
	u64 last = (pool->sectors - 1) >> THR_BLOCK_SHIFT;
	struct thr_batch *batch = &pool->work.batch;
	unsigned int i;
	size_t size = 0;

	for (i = 0; i <= FINGERPRINT_SAMPLES; i++) {
		struct thr_extent extent = {
			.disk = pool->config.master,
			.sector = (last * i / FINGERPRINT_SAMPLES) << THR_BLOCK_SHIFT,
			.data = batch->buffer + size,
		};

		extent.sectors = min_t(u64, pool->sectors - extent.sector,
				       (i ? 1 : FINGERPRINT_HEAD) << THR_BLOCK_SHIFT);
		if (thr_disk_transfer(THR_READ, &extent, 1))
			return thr_refuse(pool, -EIO, "cannot read sector %llu of the master %s",
					  extent.sector, thr_disk_name(extent.disk));
		size += (size_t)extent.sectors << THR_SECTOR_SHIFT;
	}
	*fingerprint = xxh64(batch->buffer, size, pool->sectors);
	return 0;
}

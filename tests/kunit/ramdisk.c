// SPDX-License-Identifier: GPL-2.0-only
/* The core's disk interface over memory. The cache writes only when committed. */

#include "format.h"
#include "ramdisk.h"

#define GFP_TEST (GFP_NOIO | __GFP_NOFAIL)

struct thr_buffer {
	struct thr_disk *disk;
	void *data;
	unsigned int holds;
	bool checked;
	bool dirty;
};

void ramdisk_init(struct thr_disk *disk, const char *name, u64 sectors)
{
	*disk = (struct thr_disk){ .name = name, .sectors = sectors };
	xa_init(&disk->blocks);
	xa_init(&disk->cache);
}

static void drop_buffer(struct thr_disk *disk, unsigned long block)
{
	struct thr_buffer *buffer = xa_erase(&disk->cache, block);

	kfree(buffer->data);
	kfree(buffer);
}

void ramdisk_drop_cache(struct thr_disk *disk)
{
	struct thr_buffer *buffer;
	unsigned long block;

	xa_for_each(&disk->cache, block, buffer)
		drop_buffer(disk, block);
}

void ramdisk_destroy(struct thr_disk *disk)
{
	unsigned long block;
	void *data;

	ramdisk_drop_cache(disk);
	xa_for_each(&disk->blocks, block, data)
		kfree(data);
	xa_destroy(&disk->blocks);
}

u8 *ramdisk_at(struct thr_disk *disk, u64 sector)
{
	u8 *data = xa_load(&disk->blocks, sector >> THR_BLOCK_SHIFT);

	if (!data) {
		data = kzalloc(THR_BLOCK_SIZE, GFP_TEST);
		xa_store(&disk->blocks, sector >> THR_BLOCK_SHIFT, data, GFP_TEST);
	}
	return data + ((sector & (THR_BLOCK_SECTORS - 1)) << THR_SECTOR_SHIFT);
}

const char *thr_disk_name(struct thr_disk *disk)
{
	return disk->name;
}

u64 thr_disk_sectors(struct thr_disk *disk)
{
	return disk->sectors;
}

unsigned int thr_disk_sector_size(struct thr_disk *disk)
{
	return 1U << THR_SECTOR_SHIFT;
}

static int transfer(struct thr_disk *disk, enum thr_direction direction, u64 sector,
		    unsigned int sectors, void *data)
{
	might_sleep();
	if (direction != THR_READ && disk->failing)
		return -EIO;
	if (direction == THR_FLUSH) {
		disk->flushes++;
		return 0;
	}
	if (sector + sectors > disk->sectors)
		return -EIO;

	while (sectors) {
		unsigned int room = THR_BLOCK_SECTORS - (sector & (THR_BLOCK_SECTORS - 1));
		unsigned int step = min(sectors, room), size = step << THR_SECTOR_SHIFT;

		if (direction == THR_WRITE)
			memcpy(ramdisk_at(disk, sector), data, size);
		else if (xa_load(&disk->blocks, sector >> THR_BLOCK_SHIFT))
			memcpy(data, ramdisk_at(disk, sector), size);
		else
			memset(data, 0, size);
		sector += step;
		sectors -= step;
		data += size;
	}
	return 0;
}

int thr_disk_transfer(enum thr_direction direction, struct thr_extent *extents, unsigned int count)
{
	struct thr_extent *extent;
	int r = 0;

	for (extent = extents; extent < extents + count; extent++) {
		extent->error = transfer(extent->disk, direction, extent->sector, extent->sectors,
					 extent->data);
		r = r ?: extent->error;
	}
	return r;
}

void *thr_buffer_read(struct thr_disk *disk, u64 block, struct thr_buffer **held)
{
	struct thr_buffer *buffer = xa_load(&disk->cache, block);

	if (block >= disk->sectors >> THR_BLOCK_SHIFT || WARN_ON(disk->holds == THR_HELD_BUFFERS))
		return ERR_PTR(-EIO);
	if (!buffer) {
		buffer = kzalloc(sizeof(*buffer), GFP_TEST);
		buffer->disk = disk;
		buffer->data = kmalloc(THR_BLOCK_SIZE, GFP_TEST);
		transfer(disk, THR_READ, block << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, buffer->data);
		xa_store(&disk->cache, block, buffer, GFP_TEST);
	}
	buffer->holds++;
	disk->holds++;
	*held = buffer;
	return buffer->data;
}

void *thr_buffer_new(struct thr_disk *disk, u64 block, struct thr_buffer **held)
{
	return thr_buffer_read(disk, block, held);
}

bool *thr_buffer_checked(struct thr_buffer *buffer)
{
	return &buffer->checked;
}

void thr_buffer_change(struct thr_disk *disk, struct thr_buffer *buffer)
{
}

void thr_buffer_dirty(struct thr_buffer *buffer)
{
	buffer->dirty = true;
}

void thr_buffer_release(struct thr_buffer *buffer)
{
	buffer->holds--;
	buffer->disk->holds--;
}

void thr_buffer_prefetch(struct thr_disk *disk, u64 block)
{
}

void thr_buffer_forget(struct thr_disk *disk, u64 block)
{
	struct thr_buffer *buffer = xa_load(&disk->cache, block);

	if (buffer && !buffer->holds && !buffer->dirty)
		drop_buffer(disk, block);
}

bool thr_buffer_lost(struct thr_disk *disk)
{
	return false;
}

int thr_buffer_commit(struct thr_disk *disk)
{
	struct thr_buffer *buffer;
	unsigned long block;

	xa_for_each(&disk->cache, block, buffer) {
		if (!buffer->dirty)
			continue;
		thr_block_seal(buffer->data);
		if (transfer(disk, THR_WRITE, block << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS,
			     buffer->data))
			return -EIO;
		buffer->dirty = false;
	}
	return transfer(disk, THR_FLUSH, 0, 0, NULL);
}

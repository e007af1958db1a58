// SPDX-License-Identifier: GPL-2.0-only
/*
 * The core's disk interface over a backend. Like the module's, the cache writes
 * a dirty block when it needs the room, reports a failure of that only when
 * asked, and knows nothing of the transfers that go past it.
 */

#include <stdlib.h>

#include "backend.h"
#include "format.h"

struct thr_buffer {
	struct thr_disk *disk;
	struct thr_buffer *next;	/* in its bucket */
	struct list_head age;
	struct list_head dirty;
	u64 block;
	unsigned int holds;
	unsigned int changes;		/* begun and not ended */
	bool checked;
	u64 data[THR_BLOCK_SIZE / sizeof(u64)];
};

struct thr_disk {
	struct thr_backend *backend;
	struct thr_disk_stats stats;
	struct list_head age;		/* least recently used first */
	struct list_head dirty;
	unsigned int count, limit;
	unsigned int holds;
	int lost;			/* the error of a write-back since the last commit */
	bool ever_lost;
	struct thr_buffer *buckets[];	/* @limit of them */
};

struct thr_disk *thr_disk_create(struct thr_backend *backend, unsigned int blocks)
{
	struct thr_disk *disk;

	blocks = max(blocks, 1U);
	disk = calloc(1, offsetof(struct thr_disk, buckets[blocks]));
	if (!disk)
		return NULL;
	disk->backend = backend;
	disk->limit = blocks;
	INIT_LIST_HEAD(&disk->age);
	INIT_LIST_HEAD(&disk->dirty);
	return disk;
}

void thr_disk_destroy(struct thr_disk *disk)
{
	struct thr_buffer *buffer, *next;

	if (!disk)
		return;
	shim_assert(!disk->holds);
	list_for_each_entry_safe(buffer, next, &disk->age, age)
		free(buffer);
	free(disk);
}

const struct thr_disk_stats *thr_disk_stats(struct thr_disk *disk)
{
	return &disk->stats;
}

const char *thr_disk_name(struct thr_disk *disk)
{
	return disk->backend->name;
}

u64 thr_disk_sectors(struct thr_disk *disk)
{
	return disk->backend->sectors;
}

unsigned int thr_disk_sector_size(struct thr_disk *disk)
{
	return disk->backend->sector_size;
}

static int transfer(struct thr_disk *disk, enum thr_direction direction, u64 sector,
		    unsigned int sectors, void *data)
{
	struct thr_backend *backend = disk->backend;

	might_sleep();
	if (direction == THR_FLUSH) {
		disk->stats.flushes++;
		return backend->flush(backend);
	}
	if (sector > backend->sectors || sectors > backend->sectors - sector ||
	    ((sector | sectors) << THR_SECTOR_SHIFT) % backend->sector_size)
		return -EIO;

	if (direction == THR_READ) {
		disk->stats.reads++;
		disk->stats.read_sectors += sectors;
		return backend->read(backend, sector, sectors, data);
	}
	disk->stats.writes++;
	disk->stats.written_sectors += sectors;
	return backend->write(backend, sector, sectors, data);
}

int thr_disk_transfer(enum thr_direction direction, struct thr_extent *extents, unsigned int count)
{
	struct thr_extent *extent;
	int r = 0;

	for (extent = extents; extent < extents + count; extent++) {
		extent->error = 0;
		if (transfer(extent->disk, direction, extent->sector, extent->sectors,
			     extent->data)) {
			extent->error = -EIO;
			r = -EIO;
		}
	}
	return r;
}

static int buffer_transfer(struct thr_buffer *buffer, enum thr_direction direction)
{
	return transfer(buffer->disk, direction, buffer->block << THR_BLOCK_SHIFT,
			THR_BLOCK_SECTORS, buffer->data);
}

static void write_back(struct thr_buffer *buffer)
{
	if (list_empty(&buffer->dirty))
		return;
	list_del_init(&buffer->dirty);
	thr_block_seal(buffer->data);

	/* A test's backend may call into the core, which must not evict it. */
	buffer->holds++;
	if (buffer_transfer(buffer, THR_WRITE)) {
		buffer->disk->lost = -EIO;
		buffer->disk->ever_lost = true;
	}
	buffer->holds--;
}

/* The link that points at a block's buffer, or would. */
static struct thr_buffer **link_of(struct thr_disk *disk, u64 block)
{
	struct thr_buffer **link = &disk->buckets[block % disk->limit];

	while (*link && (*link)->block != block)
		link = &(*link)->next;
	return link;
}

static void unlink_buffer(struct thr_buffer *buffer)
{
	*link_of(buffer->disk, buffer->block) = buffer->next;
	list_del(&buffer->age);
	buffer->disk->count--;
}

static struct thr_buffer *spare_buffer(struct thr_disk *disk)
{
	struct thr_buffer *buffer;

	if (disk->count >= disk->limit) {
		list_for_each_entry(buffer, &disk->age, age) {
			if (buffer->holds)
				continue;
			write_back(buffer);
			unlink_buffer(buffer);
			return buffer;
		}
	}
	return malloc(sizeof(*buffer));
}

static struct thr_buffer *load(struct thr_disk *disk, u64 block, bool read)
{
	struct thr_buffer *buffer = spare_buffer(disk);

	if (!buffer)
		return ERR_PTR(-ENOMEM);
	buffer->disk = disk;
	buffer->next = NULL;
	buffer->block = block;
	buffer->holds = 0;
	buffer->checked = false;
	buffer->changes = 0;
	INIT_LIST_HEAD(&buffer->dirty);
	if (read && buffer_transfer(buffer, THR_READ)) {
		free(buffer);
		return ERR_PTR(-EIO);
	}
	*link_of(disk, block) = buffer;
	list_add_tail(&buffer->age, &disk->age);
	disk->count++;
	return buffer;
}

static void *hold(struct thr_disk *disk, u64 block, bool read, struct thr_buffer **held)
{
	struct thr_buffer *buffer = *link_of(disk, block) ?: load(disk, block, read);

	might_sleep();
	disk->stats.lookups++;
	if (IS_ERR(buffer))
		return buffer;
	shim_assert(disk->holds < THR_HELD_BUFFERS);
	disk->holds++;
	buffer->holds++;
	list_move_tail(&buffer->age, &disk->age);
	*held = buffer;
	return buffer->data;
}

void *thr_buffer_read(struct thr_disk *disk, u64 block, struct thr_buffer **buffer)
{
	return hold(disk, block, true, buffer);
}

void *thr_buffer_new(struct thr_disk *disk, u64 block, struct thr_buffer **buffer)
{
	void *data = hold(disk, block, false, buffer);

	if (!IS_ERR(data))
		thr_buffer_change(disk, *buffer);
	return data;
}

bool *thr_buffer_checked(struct thr_buffer *buffer)
{
	return &buffer->checked;
}

void thr_buffer_change(struct thr_disk *disk, struct thr_buffer *buffer)
{
	shim_assert(buffer->holds && buffer->disk == disk);
	buffer->changes++;
}

void thr_buffer_dirty(struct thr_buffer *buffer)
{
	shim_assert(buffer->holds && buffer->changes);
	buffer->changes--;
	list_move_tail(&buffer->dirty, &buffer->disk->dirty);
}

void thr_buffer_release(struct thr_buffer *buffer)
{
	shim_assert(buffer->holds > buffer->changes);
	buffer->holds--;
	buffer->disk->holds--;
}

void thr_buffer_prefetch(struct thr_disk *disk, u64 block)
{
	/* With one thread, reading early gains nothing. */
}

void thr_buffer_forget(struct thr_disk *disk, u64 block)
{
	struct thr_buffer *buffer = *link_of(disk, block);

	if (!buffer || buffer->holds || !list_empty(&buffer->dirty))
		return;
	unlink_buffer(buffer);
	free(buffer);
}

bool thr_buffer_lost(struct thr_disk *disk)
{
	return disk->ever_lost;
}

void thr_disk_write_back(struct thr_disk *disk)
{
	while (!list_empty(&disk->dirty))
		write_back(list_first_entry(&disk->dirty, struct thr_buffer, dirty));
}

int thr_buffer_commit(struct thr_disk *disk)
{
	int r;

	thr_disk_write_back(disk);
	r = transfer(disk, THR_FLUSH, 0, 0, NULL) ? -EIO : disk->lost;
	disk->lost = 0;
	return r;
}

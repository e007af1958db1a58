// SPDX-License-Identifier: GPL-2.0-only
/*
 * The core's disks, in the kernel: dm-io for transfers, dm-bufio for the cache.
 * The core's log is here too, as the one other thing that it asks of its host.
 */

#include <linux/dm-bufio.h>
#include <linux/mm.h>
#include <linux/ratelimit.h>

#include "compat.h"
#include "volume.h"

/* More than the core reads ahead. */
#define PREFETCHES 64

struct thr_disk {
	struct block_device *bdev;
	struct dm_io_client *io;
	struct dm_bufio_client *cache;	/* NULL for the master and the cold tier */
	u64 prefetched[PREFETCHES];	/* the latest; these two are under pool->lock */
	unsigned long prefetches;
	char name[BDEVNAME_SIZE + 20];
};

struct transfer {
	atomic_t pending;
	struct completion done;
};

void thr_log(const char *name, const char *format, ...)
{
	/* A failing disk can repeat itself, but no refusal should go unexplained. */
	static DEFINE_RATELIMIT_STATE(limit, HZ, 100);
	struct va_format text = { .fmt = format };
	va_list args;

	if (!__ratelimit(&limit))
		return;
	va_start(args, format);
	text.va = &args;
	DMERR("%s: %pV", name, &text);
	va_end(args);
}

int thr_parse_device(const char *text, dev_t *dev)
{
	unsigned int major, minor;
	char rest;

	if (sscanf(text, "%u:%u%c", &major, &minor, &rest) != 2)
		return lookup_bdev(text, dev);
	*dev = MKDEV(major, minor);
	return MAJOR(*dev) == major && MINOR(*dev) == minor ? 0 : -EOVERFLOW;
}

static void buffer_loaded(struct dm_buffer *buffer)
{
	*(bool *)dm_bufio_get_aux_data(buffer) = false;
}

static void buffer_writing(struct dm_buffer *buffer)
{
	thr_block_seal(dm_bufio_get_block_data(buffer));
}

struct thr_disk *thr_disk_create(struct dm_dev *dev, bool cached)
{
	struct thr_disk *disk = kzalloc(sizeof(*disk), GFP_KERNEL);

	if (!disk)
		return NULL;
	disk->bdev = dev->bdev;
	snprintf(disk->name, sizeof(disk->name), "%pg (%s)", dev->bdev, dev->name);

	disk->io = dm_io_client_create();
	if (IS_ERR(disk->io))
		goto free;
	if (cached)
		disk->cache = dm_bufio_client_create(dev->bdev, THR_BLOCK_SIZE, THR_HELD_BUFFERS,
						     sizeof(long), buffer_loaded, buffer_writing,
						     0);
	if (!IS_ERR(disk->cache))
		return disk;

	dm_io_client_destroy(disk->io);
free:
	kfree(disk);
	return NULL;
}

void thr_disk_destroy(struct thr_disk *disk)
{
	if (!disk)
		return;
	if (disk->cache)
		dm_bufio_client_destroy(disk->cache);
	dm_io_client_destroy(disk->io);
	kfree(disk);
}

const char *thr_disk_name(struct thr_disk *disk)
{
	return disk->name;
}

u64 thr_disk_sectors(struct thr_disk *disk)
{
	return bdev_nr_sectors(disk->bdev);
}

unsigned int thr_disk_sector_size(struct thr_disk *disk)
{
	return bdev_logical_block_size(disk->bdev);
}

static void extent_done(unsigned long error, void *context)
{
	struct thr_extent *extent = context;
	struct transfer *transfer = extent->private;

	extent->error = error ? -EIO : 0;
	if (atomic_dec_and_test(&transfer->pending))
		complete(&transfer->done);
}

static void extent_start(enum thr_direction direction, struct thr_extent *extent)
{
	struct dm_io_region region = { .bdev = extent->disk->bdev };
	struct dm_io_request request = {
		.bi_opf = REQ_OP_WRITE | REQ_PREFLUSH | REQ_SYNC,
		.mem.type = DM_IO_KMEM,
		.notify = { .fn = extent_done, .context = extent },
		.client = extent->disk->io,
	};

	if (direction != THR_FLUSH) {
		region.sector = extent->sector;
		region.count = extent->sectors;
		/* Users wait for these writes, so write-back throttling must not hold them. */
		request.bi_opf = direction == THR_READ ? REQ_OP_READ :
							 REQ_OP_WRITE | REQ_SYNC | REQ_IDLE;
		request.mem.ptr.addr = extent->data;
		if (is_vmalloc_addr(extent->data))
			request.mem.type = DM_IO_VMA;
	}
	if (thr_dm_io(&request, &region))
		extent_done(1, extent);
}

int thr_disk_transfer(enum thr_direction direction, struct thr_extent *extents,
		      unsigned int count)
{
	struct transfer transfer = {
		.pending = ATOMIC_INIT(count),
		.done = COMPLETION_INITIALIZER_ONSTACK(transfer.done),
	};
	struct blk_plug plug;
	unsigned int i;

	if (!count)
		return 0;
	blk_start_plug(&plug);
	for (i = 0; i < count; i++) {
		extents[i].private = &transfer;
		extent_start(direction, &extents[i]);
	}
	blk_finish_plug(&plug);
	wait_for_completion_io(&transfer.done);

	for (i = 0; i < count; i++)
		if (extents[i].error)
			return -EIO;
	return 0;
}

static void *hold(struct thr_disk *disk, u64 block, struct thr_buffer **buffer,
		  void *(*get)(struct dm_bufio_client *, sector_t, struct dm_buffer **))
{
	void *data = get(disk->cache, block, (struct dm_buffer **)buffer);

	/* The error may be an old prefetch's, which dm-bufio keeps until it has told of it. */
	return IS_ERR(data) ? get(disk->cache, block, (struct dm_buffer **)buffer) : data;
}

void *thr_buffer_read(struct thr_disk *disk, u64 block, struct thr_buffer **buffer)
{
	return hold(disk, block, buffer, dm_bufio_read);
}

void *thr_buffer_new(struct thr_disk *disk, u64 block, struct thr_buffer **buffer)
{
	return hold(disk, block, buffer, dm_bufio_new);
}

bool *thr_buffer_checked(struct thr_buffer *buffer)
{
	return dm_bufio_get_aux_data((struct dm_buffer *)buffer);
}

void thr_buffer_dirty(struct thr_buffer *buffer)
{
	dm_bufio_mark_buffer_dirty((struct dm_buffer *)buffer);
}

void thr_buffer_release(struct thr_buffer *buffer)
{
	dm_bufio_release((struct dm_buffer *)buffer);
}

void thr_buffer_prefetch(struct thr_disk *disk, u64 block)
{
	disk->prefetched[disk->prefetches++ % PREFETCHES] = block;
	dm_bufio_prefetch(disk->cache, block, 1);
}

void thr_disk_await_prefetches(struct thr_disk *disk)
{
	unsigned int i = min_t(unsigned long, disk->prefetches, PREFETCHES);
	struct thr_buffer *buffer;

	/* dm-bufio has no other way to wait for a read. */
	while (i--)
		if (!IS_ERR(thr_buffer_read(disk, disk->prefetched[i], &buffer)))
			thr_buffer_release(buffer);
	disk->prefetches = 0;
}

void thr_buffer_forget(struct thr_disk *disk, u64 block)
{
	dm_bufio_forget(disk->cache, block);
}

int thr_buffer_commit(struct thr_disk *disk)
{
	return dm_bufio_write_dirty_buffers(disk->cache);
}

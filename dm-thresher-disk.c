// SPDX-License-Identifier: GPL-2.0-only
/*
 * The core's disks, in the kernel: dm-io for transfers, dm-bufio for the cache.
 * The core's log is here too, as the one other thing that it asks of its host.
 *
 * dm-bufio would start to write a dirty buffer at any time, even a held one, and
 * has no way to wait for that one write. A disk that checksums its requests needs
 * them to stand still. So dm-bufio never learns that a buffer is dirty: it is
 * pinned by a hold until it has been written from here.
 */

#include <linux/dm-bufio.h>
#include <linux/mm.h>
#include <linux/ratelimit.h>

#include "compat.h"
#include "volume.h"

/* More than the core reads ahead. */
#define PREFETCHES 64

/* With more dirty blocks than this, the oldest are written, so many at a time. */
#define MAX_DIRTY	64
#define WRITE_BEHIND	16
/*
 * The rest is for writes in flight. All are reserved, and newer kernels count that against
 * the one limit of all dm-bufio's clients: with too many, none could cache anything.
 */
#define MAX_PINNED	96

struct thr_disk {
	struct block_device *bdev;
	struct dm_io_client *io;
	struct dm_bufio_client *cache;	/* NULL for the master and the cold tier */
	u64 prefetched[PREFETCHES];	/* the latest; these two are under pool->lock */
	unsigned long prefetches;
	struct list_head dirty;		/* oldest first; these four are under pool->commit_lock */
	struct list_head writing;
	unsigned int nr_dirty;
	unsigned int nr_pinned;
	bool lost;			/* a write-back; read without a lock */
	char name[BDEVNAME_SIZE + 20];
};

struct transfer {
	atomic_t pending;
	struct completion done;
};

/* All but a clean buffer are pinned. */
enum buffer_state { BUFFER_CLEAN, BUFFER_CHANGING, BUFFER_DIRTY, BUFFER_WRITING };

/* It lives in dm-bufio's auxiliary data. */
struct thr_buffer {
	struct dm_buffer *cached;
	enum buffer_state state;
	bool checked;
	struct list_head list;		/* in the disk's dirty or writing */
	struct thr_extent extent;	/* the block's place, on disk and in memory */
	struct transfer write;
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

static void buffer_loaded(struct dm_buffer *cached)
{
	struct thr_buffer *buffer = dm_bufio_get_aux_data(cached);

	*buffer = (struct thr_buffer){ .cached = cached };
}

static void unpin(struct thr_buffer *buffer)
{
	buffer->state = BUFFER_CLEAN;
	buffer->extent.disk->nr_pinned--;
	dm_bufio_release(buffer->cached);
}

static void end_write(struct thr_buffer *buffer)
{
	wait_for_completion_io(&buffer->write.done);
	list_del(&buffer->list);
	/* Before dm-bufio can drop the buffer, and read an older version in its place. */
	if (buffer->extent.error)
		WRITE_ONCE(buffer->extent.disk->lost, true);
}

/* Unpins what has been written, and waits for more until at most @limit are pinned. */
static void reap(struct thr_disk *disk, unsigned int limit)
{
	struct thr_buffer *buffer, *next;

	list_for_each_entry_safe(buffer, next, &disk->writing, list) {
		if (disk->nr_pinned <= limit && !completion_done(&buffer->write.done))
			break;
		end_write(buffer);
		unpin(buffer);
	}
}

struct thr_disk *thr_disk_create(struct dm_dev *dev, bool cached)
{
	struct thr_disk *disk = kzalloc(sizeof(*disk), GFP_KERNEL);

	if (!disk)
		return NULL;
	disk->bdev = dev->bdev;
	INIT_LIST_HEAD(&disk->dirty);
	INIT_LIST_HEAD(&disk->writing);
	snprintf(disk->name, sizeof(disk->name), "%pg (%s)", dev->bdev, dev->name);

	disk->io = dm_io_client_create();
	if (IS_ERR(disk->io))
		goto free;
	/* With no memory, dm-bufio waits for good if all its reserved buffers are held. */
	if (cached)
		disk->cache = dm_bufio_client_create(dev->bdev, THR_BLOCK_SIZE,
						     MAX_PINNED + THR_HELD_BUFFERS,
						     sizeof(struct thr_buffer), buffer_loaded, NULL,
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
	struct thr_buffer *buffer, *next;

	if (!disk)
		return;
	reap(disk, 0);
	list_for_each_entry_safe(buffer, next, &disk->dirty, list)
		unpin(buffer);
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

/* Starts to write the oldest dirty blocks, until @keep are left. */
static void write_back(struct thr_disk *disk, unsigned int keep)
{
	struct blk_plug plug;

	blk_start_plug(&plug);
	for (; disk->nr_dirty > keep; disk->nr_dirty--) {
		struct thr_buffer *buffer = list_first_entry(&disk->dirty, struct thr_buffer, list);

		buffer->state = BUFFER_WRITING;
		list_move_tail(&buffer->list, &disk->writing);
		atomic_set(&buffer->write.pending, 1);
		init_completion(&buffer->write.done);
		buffer->extent.private = &buffer->write;
		thr_block_seal(buffer->extent.data);
		extent_start(THR_WRITE, &buffer->extent);
	}
	blk_finish_plug(&plug);
}

static void *hold(struct thr_disk *disk, u64 block, struct thr_buffer **buffer,
		  void *(*get)(struct dm_bufio_client *, sector_t, struct dm_buffer **))
{
	struct dm_buffer *cached;
	void *data = get(disk->cache, block, &cached);

	/* The error may be an old prefetch's, which dm-bufio keeps until it has told of it. */
	if (IS_ERR(data))
		data = get(disk->cache, block, &cached);
	if (!IS_ERR(data))
		*buffer = dm_bufio_get_aux_data(cached);
	return data;
}

void *thr_buffer_read(struct thr_disk *disk, u64 block, struct thr_buffer **buffer)
{
	return hold(disk, block, buffer, dm_bufio_read);
}

void *thr_buffer_new(struct thr_disk *disk, u64 block, struct thr_buffer **buffer)
{
	void *data = hold(disk, block, buffer, dm_bufio_new);

	if (!IS_ERR(data))
		thr_buffer_change(disk, *buffer);
	return data;
}

bool *thr_buffer_checked(struct thr_buffer *buffer)
{
	return &buffer->checked;
}

static void pin(struct thr_disk *disk, struct thr_buffer *buffer)
{
	u64 block = dm_bufio_get_block_number(buffer->cached);

	reap(disk, MAX_PINNED - 1);
	disk->nr_pinned++;
	buffer->extent = (struct thr_extent){
		.disk = disk,
		.sector = block << THR_BLOCK_SHIFT,
		.sectors = THR_BLOCK_SECTORS,
		/* It is held already, so this cannot fail. */
		.data = dm_bufio_get(disk->cache, block, &buffer->cached),
	};
}

void thr_buffer_change(struct thr_disk *disk, struct thr_buffer *buffer)
{
	switch (buffer->state) {
	case BUFFER_CLEAN:
		pin(disk, buffer);
		break;
	case BUFFER_CHANGING:
		break;
	case BUFFER_DIRTY:
		list_del(&buffer->list);
		disk->nr_dirty--;
		break;
	case BUFFER_WRITING:
		end_write(buffer);
		break;
	}
	buffer->state = BUFFER_CHANGING;
}

void thr_buffer_dirty(struct thr_buffer *buffer)
{
	struct thr_disk *disk = buffer->extent.disk;

	/* Damaged metadata can lead to one block twice. */
	if (buffer->state != BUFFER_CHANGING)
		return;
	buffer->state = BUFFER_DIRTY;
	list_add_tail(&buffer->list, &disk->dirty);
	if (++disk->nr_dirty > MAX_DIRTY)
		write_back(disk, MAX_DIRTY - WRITE_BEHIND);
}

void thr_buffer_release(struct thr_buffer *buffer)
{
	dm_bufio_release(buffer->cached);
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

bool thr_buffer_lost(struct thr_disk *disk)
{
	return READ_ONCE(disk->lost);
}

int thr_buffer_commit(struct thr_disk *disk)
{
	write_back(disk, 0);
	reap(disk, 0);
	return disk->lost ? -EIO : thr_disk_flush(disk);
}

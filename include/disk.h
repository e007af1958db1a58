/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The core's only way to a disk. The module implements it with dm-io and
 * dm-bufio; tests and tools bring their own. Every call may sleep.
 */
#ifndef DM_THRESHER_DISK_H
#define DM_THRESHER_DISK_H

#include "env.h"

struct thr_disk;
struct thr_buffer;

const char *thr_disk_name(struct thr_disk *disk);
u64 thr_disk_sectors(struct thr_disk *disk);
unsigned int thr_disk_sector_size(struct thr_disk *disk);	/* in bytes */

enum thr_direction { THR_READ, THR_WRITE, THR_FLUSH };

struct thr_extent {
	struct thr_disk *disk;
	u64 sector;		/* this and the next two are unused by a flush */
	unsigned int sectors;
	void *data;
	int error;
	void *private;		/* the implementation's */
};

/*
 * Starts all transfers, in no promised order and past the cache, and waits for
 * them. Sets the error of each, and returns -EIO if any failed.
 */
int thr_disk_transfer(enum thr_direction direction, struct thr_extent *extents,
		      unsigned int count);

/*
 * A write-back cache of 4 KiB blocks. A dirty block may be written at any time
 * until its next change begins; the cache calls thr_block_seal() on it first. The
 * core holds at most THR_HELD_BUFFERS at once, from one thread at a time. Another
 * may commit meanwhile, if the first changes nothing.
 */
#define THR_HELD_BUFFERS 16

/* These two return the block's data, or an ERR_PTR. The second begins a change. */
void *thr_buffer_read(struct thr_disk *disk, u64 block, struct thr_buffer **buffer);
void *thr_buffer_new(struct thr_disk *disk, u64 block, struct thr_buffer **buffer);
/* The core's flag on a buffer; false whenever the cache has just loaded it. */
bool *thr_buffer_checked(struct thr_buffer *buffer);
/* Each change of a held block lies between these two. No write of it is in flight there. */
void thr_buffer_change(struct thr_disk *disk, struct thr_buffer *buffer);
void thr_buffer_dirty(struct thr_buffer *buffer);
void thr_buffer_release(struct thr_buffer *buffer);
void thr_buffer_prefetch(struct thr_disk *disk, u64 block);
/* Drops a block if it is clean and not held. */
void thr_buffer_forget(struct thr_disk *disk, u64 block);
/* Has a write-back ever failed? It is known before that block can be loaded again. */
bool thr_buffer_lost(struct thr_disk *disk);
/* Writes all dirty blocks, flushes the disk, and reports earlier lost writes. */
int thr_buffer_commit(struct thr_disk *disk);

/* Provided by the core: stores a block's checksum. */
void thr_block_seal(void *block);

#endif

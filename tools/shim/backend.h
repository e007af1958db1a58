/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Disks in user space. A backend moves sectors, and thr_disk_create() puts a
 * block cache over it to make the struct thr_disk that the core takes.
 */
#ifndef THRESHER_SHIM_BACKEND_H
#define THRESHER_SHIM_BACKEND_H

#include "disk.h"

/* Transfers are aligned and in bounds. They return 0 or a negative error. */
struct thr_backend {
	const char *name;
	u64 sectors;			/* of 512 bytes */
	unsigned int sector_size;	/* in bytes */
	int (*read)(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data);
	int (*write)(struct thr_backend *backend, u64 sector, unsigned int sectors,
		     const void *data);
	int (*flush)(struct thr_backend *backend);
};

/* What reached the backend. */
struct thr_disk_stats {
	u64 reads, read_sectors;
	u64 writes, written_sectors;
	u64 flushes;
	u64 lookups;		/* in the cache, hit or miss */
};

/*
 * Caches @blocks blocks, or more only while all are held. It borrows @backend.
 * Returns NULL without memory.
 */
struct thr_disk *thr_disk_create(struct thr_backend *backend, unsigned int blocks);
/* Dirty blocks are lost, as in a crash. */
void thr_disk_destroy(struct thr_disk *disk);
/* Writes the dirty blocks, without a flush. */
void thr_disk_write_back(struct thr_disk *disk);
const struct thr_disk_stats *thr_disk_stats(struct thr_disk *disk);

enum thr_file_mode {
	THR_FILE_READ_ONLY,	/* writes stay in memory, and later reads see them */
	THR_FILE_WRITABLE,	/* refuses a block device that is in use */
};

/* A regular file or a block device. Returns an ERR_PTR on failure. */
struct thr_backend *thr_file_open(const char *path, enum thr_file_mode mode);
void thr_file_close(struct thr_backend *backend);

#endif

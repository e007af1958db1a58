// SPDX-License-Identifier: GPL-2.0-only
/*
 * The backend for files and block devices. Opened read-only, it keeps what is
 * written in memory, so that a tool can run recovery and leave the pool as it
 * found it.
 */

#include <fcntl.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend.h"
#include "format.h"

#define SECTOR_SIZE ((size_t)1 << THR_SECTOR_SHIFT)

struct kept_sector {
	struct rb_node node;
	u64 sector;
	u8 data[SECTOR_SIZE];
};

struct file {
	struct thr_backend backend;
	int fd;
	struct rb_root kept;
	char path[];
};

static struct file *file_of(struct thr_backend *backend)
{
	return container_of(backend, struct file, backend);
}

static struct kept_sector *kept_of(const struct rb_node *node)
{
	return rb_entry_safe(node, struct kept_sector, node);
}

static bool kept_less(struct rb_node *one, const struct rb_node *other)
{
	return kept_of(one)->sector < kept_of(other)->sector;
}

/* The first at or after @sector, or NULL. */
static struct kept_sector *kept_from(struct file *file, u64 sector)
{
	struct rb_node *node = file->kept.rb_node, *found = NULL;

	while (node) {
		if (kept_of(node)->sector < sector) {
			node = node->rb_right;
		} else {
			found = node;
			node = node->rb_left;
		}
	}
	return kept_of(found);
}

static int file_transfer(struct file *file, enum thr_direction direction, u64 sector,
			 unsigned int sectors, u8 *data)
{
	size_t size = sectors * SECTOR_SIZE, done = 0;

	while (done < size) {
		off_t offset = (off_t)(sector * SECTOR_SIZE + done);
		ssize_t moved;

		if (direction == THR_READ)
			moved = pread(file->fd, data + done, size - done, offset);
		else
			moved = pwrite(file->fd, data + done, size - done, offset);
		if (moved > 0)
			done += moved;
		else if (!moved || errno != EINTR)
			return -EIO;
	}
	return 0;
}

static int file_read(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	struct file *file = file_of(backend);
	struct kept_sector *kept = kept_from(file, sector);
	int r = file_transfer(file, THR_READ, sector, sectors, data);

	for (; kept && kept->sector < sector + sectors; kept = kept_of(rb_next(&kept->node)))
		memcpy((u8 *)data + (kept->sector - sector) * SECTOR_SIZE, kept->data, SECTOR_SIZE);
	return r;
}

static int file_write(struct thr_backend *backend, u64 sector, unsigned int sectors,
		      const void *data)
{
	return file_transfer(file_of(backend), THR_WRITE, sector, sectors, (void *)data);
}

static int file_flush(struct thr_backend *backend)
{
	return fdatasync(file_of(backend)->fd) ? -EIO : 0;
}

static int keep_write(struct thr_backend *backend, u64 sector, unsigned int sectors,
		      const void *data)
{
	struct file *file = file_of(backend);
	unsigned int i;

	for (i = 0; i < sectors; i++) {
		struct kept_sector *kept = kept_from(file, sector + i);

		if (!kept || kept->sector != sector + i) {
			kept = malloc(sizeof(*kept));
			if (!kept)
				return -ENOMEM;
			kept->sector = sector + i;
			rb_add(&kept->node, &file->kept, kept_less);
		}
		memcpy(kept->data, (const u8 *)data + i * SECTOR_SIZE, SECTOR_SIZE);
	}
	return 0;
}

static int keep_flush(struct thr_backend *backend)
{
	return 0;
}

static int measure(struct file *file)
{
	int sector_size = SECTOR_SIZE;
	struct stat status;
	u64 bytes;

	if (fstat(file->fd, &status))
		return -errno;
	bytes = status.st_size;
	if (S_ISBLK(status.st_mode)) {
		if (ioctl(file->fd, BLKGETSIZE64, &bytes) ||
		    ioctl(file->fd, BLKSSZGET, &sector_size))
			return -errno;
		/* The module writes past the page cache, which may thus be stale. */
		posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
	} else if (!S_ISREG(status.st_mode)) {
		return -ENOTBLK;
	}
	file->backend.sectors = bytes / SECTOR_SIZE;
	file->backend.sector_size = sector_size;
	return 0;
}

struct thr_backend *thr_file_open(const char *path, enum thr_file_mode mode)
{
	size_t length = strlen(path) + 1;
	struct file *file = calloc(1, sizeof(*file) + length);
	bool writable = mode == THR_FILE_WRITABLE;
	int r;

	if (!file)
		return ERR_PTR(-ENOMEM);
	file->backend = (struct thr_backend){
		.name = memcpy(file->path, path, length),
		.read = file_read,
		.write = writable ? file_write : keep_write,
		.flush = writable ? file_flush : keep_flush,
	};

	/* O_NONBLOCK keeps a FIFO from hanging before it can be refused. */
	file->fd = open(path, O_CLOEXEC | O_NONBLOCK | (writable ? O_RDWR | O_EXCL : O_RDONLY));
	r = file->fd < 0 ? -errno : measure(file);
	if (!r)
		return &file->backend;
	thr_file_close(&file->backend);
	return ERR_PTR(r);
}

void thr_file_close(struct thr_backend *backend)
{
	struct file *file = file_of(backend);
	struct rb_node *node;

	while ((node = rb_first(&file->kept))) {
		rb_erase(node, &file->kept);
		free(kept_of(node));
	}
	if (file->fd >= 0)
		close(file->fd);
	free(file);
}

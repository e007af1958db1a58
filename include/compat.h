/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * All differences between the supported kernels. Kbuild sets the HAVE_ macros.
 */
#ifndef DM_THRESHER_COMPAT_H
#define DM_THRESHER_COMPAT_H

#include <linux/blkdev.h>
#include <linux/dm-io.h>
#include <linux/file.h>
#include <linux/ioprio.h>
#include <linux/shrinker.h>
#include <linux/slab.h>

#ifdef HAVE_BLK_MODE
#define THR_MODE_READ	BLK_OPEN_READ
#define THR_MODE_WRITE	BLK_OPEN_WRITE
#else
#define THR_MODE_READ	FMODE_READ
#define THR_MODE_WRITE	FMODE_WRITE
#endif

static inline int thr_dm_io(struct dm_io_request *request, struct dm_io_region *region)
{
#ifdef HAVE_DM_IO_PRIORITY
	return dm_io(request, 1, region, NULL, IOPRIO_DEFAULT);
#else
	return dm_io(request, 1, region, NULL);
#endif
}

/* Opens a device exclusively, for reading. May give an ERR_PTR. */
#ifdef HAVE_BDEV_FILE_OPEN
static inline void *thr_bdev_claim(dev_t dev, void *holder)
{
	return bdev_file_open_by_dev(dev, BLK_OPEN_READ, holder, NULL);
}

static inline void thr_bdev_unclaim(void *handle)
{
	/* bdev_fput() would leave the device open for a while. */
	__fput_sync(handle);
}
#else
static inline void *thr_bdev_claim(dev_t dev, void *holder)
{
	return blkdev_get_by_dev(dev, FMODE_READ | FMODE_EXCL, holder);
}

static inline void thr_bdev_unclaim(void *handle)
{
	blkdev_put(handle, FMODE_READ | FMODE_EXCL);
}
#endif

/* An open that the disk's driver counts, and the block layer does not. */
static inline int thr_gendisk_open(struct gendisk *disk)
{
#ifdef HAVE_BLK_MODE
	return disk->fops->open(disk, BLK_OPEN_READ);
#else
	return disk->fops->open(disk->part0, FMODE_READ);
#endif
}

static inline void thr_gendisk_release(struct gendisk *disk)
{
#ifdef HAVE_BLK_MODE
	disk->fops->release(disk);
#else
	disk->fops->release(disk, FMODE_READ);
#endif
}

static inline struct address_space *thr_bdev_mapping(struct block_device *bdev)
{
#ifdef HAVE_BD_MAPPING
	return bdev->bd_mapping;
#else
	return bdev->bd_inode->i_mapping;
#endif
}

#ifndef HAVE_BDEV_FREEZE
#define bdev_freeze	freeze_bdev
#define bdev_thaw	thaw_bdev
#endif

#ifndef HAVE_SHRINKER_ALLOC
static inline struct shrinker *thr_shrinker_create(const struct shrinker *model, const char *name)
{
	struct shrinker *shrinker = kmemdup(model, sizeof(*model), GFP_KERNEL);

	if (!shrinker || !register_shrinker(shrinker, "%s", name))
		return shrinker;
	kfree(shrinker);
	return NULL;
}

static inline void shrinker_free(struct shrinker *shrinker)
{
	unregister_shrinker(shrinker);
	kfree(shrinker);
}
#else
static inline struct shrinker *thr_shrinker_create(const struct shrinker *model, const char *name)
{
	struct shrinker *shrinker = shrinker_alloc(0, "%s", name);

	if (shrinker) {
		shrinker->count_objects = model->count_objects;
		shrinker->scan_objects = model->scan_objects;
		shrinker_register(shrinker);
	}
	return shrinker;
}
#endif

#endif

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Sends a device a write without data and without REQ_PREFLUSH. The block layer
 * passes that on from other modules, but makes none for a system call. Loading
 * fails if the write does.
 */

#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/module.h>

static char *path;
module_param(path, charp, 0);

static int __init empty_bio_init(void)
{
	struct block_device *bdev = blkdev_get_by_path(path, FMODE_WRITE, NULL);
	struct bio bio;
	int r;

	if (IS_ERR(bdev))
		return PTR_ERR(bdev);
	bio_init(&bio, bdev, NULL, 0, REQ_OP_WRITE);
	r = submit_bio_wait(&bio);
	bio_uninit(&bio);
	blkdev_put(bdev, FMODE_WRITE);
	return r;
}

static void __exit empty_bio_exit(void)
{
}

module_init(empty_bio_init);
module_exit(empty_bio_exit);
MODULE_DESCRIPTION("An empty bio, for the tests of dm-thresher");
MODULE_LICENSE("GPL");

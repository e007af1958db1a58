/* SPDX-License-Identifier: GPL-2.0-only */
/* How block devices rest on each other, by sysfs. Nothing here prints or reads a device. */
#ifndef THRESHER_STACK_H
#define THRESHER_STACK_H

#include "device.h"

/* These lists end with 0, and are to be freed. */
dev_t *device_holders(dev_t dev);
/* Its parts, the disk that it is a partition of, or the device behind a loop. */
dev_t *device_below(dev_t dev);
dev_t *device_partitions(dev_t disk);
/* All that have a size, and are not suspended. */
dev_t *device_list(void);

/* A device that is stacked on it, or 0. A guard is none. */
dev_t device_holder(dev_t dev);
/* The disk that it is a partition of, or 0. */
dev_t device_parent(dev_t dev);
int device_partition_number(dev_t dev);
bool device_is_suspended(dev_t dev);

/* Returns @dev, or one below it at any depth, for which @test holds; or 0. */
dev_t device_find_below(dev_t dev, bool (*test)(dev_t dev, const void *context),
			const void *context);
/* Is it @base, or stacked on that at any depth? */
bool device_rests_on(dev_t dev, dev_t base);
/* Does its device-mapper UUID start with the text @prefix? */
bool device_uuid_starts(dev_t dev, const void *prefix);
/* Does all that is written to it pass through dm-crypt? */
bool device_is_encrypted(dev_t dev);

#endif

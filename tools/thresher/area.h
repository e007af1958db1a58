/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A stretch of storage that can be read whether or not it has a device: a disk,
 * or a partition or logical volume within one. In bytes. Nothing here prints.
 */
#ifndef THRESHER_AREA_H
#define THRESHER_AREA_H

#include "device.h"

struct area {
	const struct area *parent;	/* NULL for the outermost */
	struct piece {
		u64 start, length;
		u64 below;		/* where it starts in the parent */
	} *pieces;
	size_t count;
	u64 size;
	dev_t dev;			/* 0 if it is read through the parent */
	int fd;
};

/* Has it read from @dev, which also gives its size. */
bool area_open(struct area *area, dev_t dev);
void area_close(struct area *area);
/* One that does not fit the parent is left out. */
void area_add(struct area *area, u64 start, u64 length, u64 below);
/* Turns *@offset into the parent's. Returns how much is contiguous there: 0 in a hole. */
u64 area_descend(const struct area *area, u64 *offset);
/* Past the page cache, which a mounted file system may be using. */
bool area_read(const struct area *area, void *buffer, u64 offset, size_t length);

/* Numbers as other formats store them. */
u64 little_endian(const u8 *bytes, unsigned int count);
u64 big_endian(const u8 *bytes, unsigned int count);

#endif

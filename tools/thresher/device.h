/* SPDX-License-Identifier: GPL-2.0-only */
/* Block devices: their names, what they hold, and who uses them. */
#ifndef THRESHER_DEVICE_H
#define THRESHER_DEVICE_H

#include "cli.h"
#include "config.h"

/* Enough for direct I/O on any device that the module takes. */
#define DIRECT_ALIGN 4096

struct geometry {
	u64 bytes;
	unsigned int sector_size;
	bool read_only;
};

struct content {
	char type[64];		/* of the file system or the like; empty if none is known */
	char uuid[SPEC_SIZE];
	char partitions[64];	/* the kind of partition table */
	char partuuid[64];	/* if it is a partition itself */
	bool mountable;
};

/* What the first block says. */
struct label {
	bool blank, pool;
	u8 uuid[UUID_SIZE];
	unsigned int index;
	u64 chunk;		/* in bytes */
};

/* What the newest superblock says. */
struct checkpoint {
	u64 generation;		/* 0 if none was found */
	u64 sectors;		/* of the volume */
	bool unclean;		/* then the kernel cannot tell whether the master is the same */
};

/* These print nothing. Those that fail set errno, and return false, -1 or 0. */
char *device_path(char *path, dev_t dev);
#define DEVICE_PATH(dev) device_path((char [SPEC_SIZE]) {}, dev)
int device_open(dev_t dev, int flags);
/* From MAJOR:MINOR. */
dev_t device_number(const char *text);
/* A path, or a tag such as PARTUUID=... */
dev_t device_resolve(const char *spec);
/* The first of a file, without its end. */
bool read_line(const char *path, char *value, size_t size);
char *sysfs_path(char *path, dev_t dev, const char *name);
#define SYSFS_PATH(dev, name) sysfs_path((char [SPEC_SIZE]) {}, dev, name)
bool device_attribute(dev_t dev, const char *name, char *value, size_t size);
bool device_geometry(dev_t dev, struct geometry *geometry);
bool device_content(dev_t dev, struct content *content);
bool device_label(dev_t dev, struct label *label);
/* Replaces *@newest if the pool device has a newer one. */
void device_checkpoint(dev_t dev, struct checkpoint *newest);
/* Has anybody an exclusive claim on it, as a mount or a device above does? */
bool device_is_claimed(dev_t dev);
/* The newest place where it is mounted, to be freed, or NULL. */
char *device_mount_point(dev_t dev);
bool name_is_stable(const char *spec);
/* Returns whether the name stays with the disk when disks are reordered. */
bool device_stable_name(dev_t dev, char *spec);
/* Has udev, if it runs, look at the device and its partitions again. */
void device_announce(dev_t dev);
void *direct_buffer(size_t size);

/* These return a status. */
int device_lookup(const char *spec, dev_t *dev);
/* Opens it exclusively, or says who has it. */
int device_claim(dev_t dev, int flags, int *fd);
int device_check_unused(dev_t dev);
/* Erases all signatures, a pool's too. @fd is open for writing. */
int device_wipe(dev_t dev, int fd);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* The partitions of a master, which move to its volume. */
#ifndef THRESHER_PARTITION_H
#define THRESHER_PARTITION_H

#include "active.h"
#include "area.h"

struct partitions {
	struct partition {
		int number;
		u64 start, length;	/* in bytes */
	} *at;
	size_t count;
};

/* Free @partitions->at. These print nothing. */
void partitions_read(const struct area *area, struct partitions *partitions);
void partitions_of(dev_t dev, struct partitions *partitions);
bool partitions_have(const struct partitions *partitions, int number);

/* Take the kernel's own partitions of a disk away, and bring them back. */
void partitions_withdraw(dev_t disk);
void partitions_return(dev_t disk);

/* As kpartx would call it. */
char *partition_name(char *name, const char *volume, int number);
#define PARTITION_NAME(volume, number) partition_name((char [MAPPER_NAME_SIZE]) {}, volume, number)
/* Of any volume. */
bool is_volume_partition(dev_t dev);

/* Follows the table, if the master is a disk whose partitions the kernel would show. */
void partitions_map(const struct volume *volume);
/* Is the volume, or one of its partitions, mounted or built upon? */
bool partitions_are_claimed(const struct volume *volume);
/* These two return a status, which for the second is also that of the first. */
int partitions_check_unused(const struct volume *volume);
int partitions_unmap(const struct volume *volume);

#endif

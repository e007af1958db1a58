/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Metadata blocks: the one place that stamps and verifies their headers.
 * Calls that reach a disk may sleep.
 */
#ifndef DM_THRESHER_BLOCK_H
#define DM_THRESHER_BLOCK_H

#include "disk.h"
#include "format.h"

struct thr_device;
struct thr_pool;

struct thr_pointer {
	u64 address;
	u64 generation;
};

struct thr_block {
	struct thr_device *device;
	struct thr_buffer *buffer;
	void *data;
};

static inline u64 thr_address(unsigned int device, u64 block)
{
	return (u64)device << THR_DEVICE_SHIFT | block;
}

static inline unsigned int thr_address_device(u64 address)
{
	return address >> THR_DEVICE_SHIFT;
}

static inline u64 thr_address_block(u64 address)
{
	return address & (BIT_ULL(THR_DEVICE_SHIFT) - 1);
}

static inline u64 thr_address_sector(u64 address)
{
	return thr_address_block(address) << THR_BLOCK_SHIFT;
}

static inline struct thr_pointer thr_pointer_load(const struct thr_disk_pointer *disk)
{
	return (struct thr_pointer){ le64_to_cpu(disk->address), le64_to_cpu(disk->generation) };
}

static inline struct thr_disk_pointer thr_pointer_store(struct thr_pointer pointer)
{
	return (struct thr_disk_pointer){ cpu_to_le64(pointer.address),
					  cpu_to_le64(pointer.generation) };
}

void thr_block_stamp(struct thr_pool *pool, void *block, enum thr_kind kind, u64 address);
/* Returns what is wrong with a header, or NULL. Any UUID passes a NULL @uuid. */
const char *thr_block_fault(const void *block, const u8 *uuid, enum thr_kind kind, u64 address);

/* Through the cache, under pool->lock. @fault checks the payload, once a load. */
int thr_block_read(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind,
		   const char *(*fault)(const void *block), struct thr_block *block);
/* Allocates a block, stamped and otherwise zero. */
int thr_block_new(struct thr_pool *pool, enum thr_kind kind, struct thr_pointer *pointer,
		  struct thr_block *block);
/* Before a block that was read is changed. It must then be released as @dirty, like a new one. */
void thr_block_change(struct thr_block *block);
void thr_block_release(struct thr_block *block, bool dirty);
void thr_block_prefetch(struct thr_pool *pool, u64 address);
/* Is the copy on disk whole, whatever the cache holds? Needs pool->commit_lock too. */
bool thr_block_is_intact(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind);

/* Picks the blocks that are to be written anew. */
typedef bool (*thr_unfit_t)(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind);

/* One transfer, past the cache. */
int thr_disk_io(enum thr_direction direction, struct thr_disk *disk, u64 sector,
		unsigned int sectors, void *data);

static inline int thr_disk_flush(struct thr_disk *disk)
{
	return thr_disk_io(THR_FLUSH, disk, 0, 0, NULL);
}

/* Of a chunk's data. */
u64 thr_checksum(const void *data, size_t size);

#endif

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Reads, allocates and verifies metadata blocks, and checksums chunks.
 *
 * Every metadata block names its pool, its kind, its address and its
 * generation under a checksum, so a block that is damaged, misplaced, stale or
 * foreign is never taken for the one that was asked for.
 */

#include "pool.h"

static u64 block_checksum(const void *block)
{
	const size_t skip = offsetof(struct thr_disk_header, uuid);

	return xxh64(block + skip, THR_BLOCK_SIZE - skip, 0);
}

void thr_block_seal(void *block)
{
	struct thr_disk_header *header = block;

	header->csum = cpu_to_le64(block_checksum(block));
}

void thr_block_stamp(struct thr_pool *pool, void *block, enum thr_kind kind, u64 address)
{
	struct thr_disk_header *header = block;

	*header = (struct thr_disk_header){
		.magic = cpu_to_le64(THR_MAGIC),
		.address = cpu_to_le64(address),
		.generation = cpu_to_le64(pool->generation),
		.kind = cpu_to_le32(kind),
	};
	memcpy(header->uuid, pool->uuid, sizeof(header->uuid));
}

const char *thr_block_fault(const void *block, const u8 *uuid, enum thr_kind kind, u64 address)
{
	const struct thr_disk_header *header = block;

	if (le64_to_cpu(header->magic) != THR_MAGIC)
		return "no magic number";
	if (le64_to_cpu(header->csum) != block_checksum(block))
		return "bad checksum";
	if (uuid && memcmp(header->uuid, uuid, sizeof(header->uuid)))
		return "belongs to another pool";
	if (le32_to_cpu(header->kind) != kind)
		return "wrong kind of block";
	if (le64_to_cpu(header->address) != address)
		return "wrong address";
	return NULL;
}

int thr_block_read(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind,
		   const char *(*fault)(const void *block), struct thr_block *block)
{
	u64 number = thr_address_block(pointer.address);
	const struct thr_disk_header *header;
	const char *wrong = NULL;
	struct thr_disk *disk;
	bool *checked;

	lockdep_assert_held(&pool->lock);
	if (thr_pool_failed(pool))
		return -EIO;
	if (!thr_space_is_fast(pool, pointer.address, 1))
		return thr_damage(pool, "metadata points outside the pool, at %#llx",
				  pointer.address);

	block->device = thr_device_at(pool, pointer.address);
	disk = block->device->disk;
	block->data = thr_buffer_read(disk, number, &block->buffer);
	if (IS_ERR(block->data))
		return thr_refuse(pool, -EIO, "cannot read block %llu of %s", number,
				  thr_disk_name(disk));

	header = block->data;
	checked = thr_buffer_checked(block->buffer);
	if (!*checked) {
		/* If its last write-back was lost, this is a valid but older version. */
		if (pointer.generation == pool->generation && thr_buffer_lost(disk)) {
			thr_buffer_release(block->buffer);
			return thr_pool_fail(pool, -EIO, "writing metadata");
		}
		wrong = thr_block_fault(header, pool->uuid, kind, pointer.address) ?: fault(header);
		*checked = !wrong;
	}
	if (!wrong && (le32_to_cpu(header->kind) != kind ||
		       le64_to_cpu(header->generation) != pointer.generation))
		wrong = "not the version that was written last";
	if (!wrong)
		return 0;

	thr_buffer_release(block->buffer);
	thr_buffer_forget(disk, number);
	return thr_damage(pool, "block %llu of %s is damaged: %s", number, thr_disk_name(disk),
			  wrong);
}

int thr_block_new(struct thr_pool *pool, enum thr_kind kind, struct thr_pointer *pointer,
		  struct thr_block *block)
{
	unsigned int blocks = 1;
	u64 address;
	int r;

	r = thr_space_alloc(pool, THR_USE_METADATA, 1, &blocks, &address);
	if (r)
		return r;

	block->device = thr_device_at(pool, address);
	block->data = thr_buffer_new(block->device->disk, thr_address_block(address),
				     &block->buffer);
	if (IS_ERR(block->data))
		return -EIO;

	memset(block->data, 0, THR_BLOCK_SIZE);
	thr_block_stamp(pool, block->data, kind, address);
	*thr_buffer_checked(block->buffer) = true;
	block->device->has_metadata = true;
	*pointer = (struct thr_pointer){ address, pool->generation };
	return 0;
}

void thr_block_change(struct thr_block *block)
{
	thr_buffer_change(block->device->disk, block->buffer);
}

void thr_block_release(struct thr_block *block, bool dirty)
{
	if (dirty) {
		thr_buffer_dirty(block->buffer);
		block->device->has_dirty = true;
	}
	thr_buffer_release(block->buffer);
}

void thr_block_prefetch(struct thr_pool *pool, u64 address)
{
	if (thr_space_is_fast(pool, address, 1))
		thr_buffer_prefetch(thr_device_at(pool, address)->disk, thr_address_block(address));
}

bool thr_block_is_intact(struct thr_pool *pool, struct thr_pointer pointer, enum thr_kind kind)
{
	const struct thr_disk_header *header = pool->block;

	lockdep_assert_held(&pool->commit_lock);
	/* It may not have been written yet. */
	if (pointer.generation == pool->generation)
		return true;
	return thr_space_is_fast(pool, pointer.address, 1) &&
	       !thr_disk_io(THR_READ, thr_device_at(pool, pointer.address)->disk,
			    thr_address_sector(pointer.address), THR_BLOCK_SECTORS, pool->block) &&
	       !thr_block_fault(header, pool->uuid, kind, pointer.address) &&
	       le64_to_cpu(header->generation) == pointer.generation;
}

int thr_disk_io(enum thr_direction direction, struct thr_disk *disk, u64 sector,
		unsigned int sectors, void *data)
{
	struct thr_extent extent = {
		.disk = disk, .sector = sector, .sectors = sectors, .data = data,
	};

	return thr_disk_transfer(direction, &extent, 1);
}

u64 thr_checksum(const void *data, size_t size)
{
	if (!memchr_inv(data, 0, size))
		return THR_CSUM_ZERO;
	return max_t(u64, xxh64(data, size, 0), THR_CSUM_LOST + 1);
}

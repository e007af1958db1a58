/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Packed segments, whose slots are compressed or are differences against a
 * snapshot. Calls that take a pool may sleep and need pool->lock, unless noted;
 * those that change something need pool->commit_lock too.
 */
#ifndef DM_THRESHER_PACKED_H
#define DM_THRESHER_PACKED_H

#include "segment.h"

struct thr_batch;

/* Where a packed slot is, and how it is coded. */
struct thr_code {
	u64 address;
	u32 bytes;		/* 0 if the slot is not packed */
	u16 offset;		/* in the block at @address */
	u8 method;
};

static inline unsigned int thr_code_blocks(const struct thr_code *code)
{
	return code->bytes ? DIV_ROUND_UP(code->offset + code->bytes, THR_BLOCK_SIZE) : 0;
}

/* A segment's table of its stored slots, as on disk. */
struct thr_packing {
	unsigned int count;
	__le32 words[THR_SLOTS];
};

/* Where the bytes of the first @count slots end. */
static inline u32 thr_packing_end(const struct thr_packing *packing, unsigned int count)
{
	return count ? le32_to_cpu(packing->words[count - 1]) & (BIT(THR_METHOD_SHIFT) - 1) : 0;
}

static inline void thr_packing_add(struct thr_packing *packing, enum thr_method method, u32 bytes)
{
	u32 end = thr_packing_end(packing, packing->count) + bytes;

	packing->words[packing->count++] = cpu_to_le32((u32)method << THR_METHOD_SHIFT | end);
}

#define THR_CACHED_BLOCKS 2048

struct thr_cached_block {
	u64 address;		/* 0 if it holds nothing */
	void *data;
};

struct thr_packed {
	u64 segment;		/* whose table is at hand, or 0 */
	struct thr_packing packing;

	/* One block holds dozens of diffs, which need not be read together. */
	struct thr_cached_block blocks[THR_CACHED_BLOCKS];
	unsigned long count;	/* of those with memory */
	unsigned int hand;
};

/* dm-thresher-diff.c; these neither sleep nor need a lock. */

/*
 * Codes a chunk into @out, which has room for one, and returns the length.
 * @base may be NULL, and is overwritten. @memory has LZ4_MEM_COMPRESS bytes.
 */
u32 thr_diff_encode(const void *chunk, void *base, size_t size, void *out, void *memory,
		    enum thr_method *method);
/* For a diff, @chunk holds the base. What cannot be decoded comes out as zeroes. */
void thr_diff_decode(const struct thr_code *code, const void *in, void *chunk, size_t size,
		     void *scratch);

/* dm-thresher-packed.c */

int thr_packed_code(struct thr_pool *pool, const struct thr_segment *segment, unsigned int slot,
		    struct thr_code *code);

struct thr_tally {
	u64 bytes;		/* that slots take */
	u64 saved;		/* by those that are diffs, against whole chunks */
};

/* Adds the stored ones of @slots to @tally. It takes any segment. */
int thr_segment_tally(struct thr_pool *pool, const struct thr_segment *segment,
		      const struct thr_mask *slots, struct thr_tally *tally);
/* Of a region's live data. */
u64 thr_region_sectors(struct thr_pool *pool, unsigned int region);
u64 thr_packed_sectors(struct thr_pool *pool);
/* Moves *@segment to the next one that has diffs against @base, or gives -ENOENT. */
int thr_dependent_next(struct thr_pool *pool, u64 base, u64 *segment);

/* These two keep the books for thr_segment_kill() and thr_segment_replace(). */
int thr_packed_kill(struct thr_pool *pool, struct thr_segment *segment,
		    const struct thr_mask *slots);
int thr_packed_replace(struct thr_pool *pool, const struct thr_segment *old,
		       const struct thr_segment *segment, const struct thr_packing *packing);

/* dm-thresher-unpack.c */

/*
 * Reads and decodes the items that have a code, as it was in @generation. Their
 * bases have been read. It takes pool->lock.
 */
void thr_unpack(struct thr_pool *pool, struct thr_batch *batch, u64 generation);
void thr_unpack_forget(struct thr_pool *pool, u64 address, unsigned int blocks);
/* Returns how many cached blocks it freed. */
unsigned long thr_unpack_shrink(struct thr_pool *pool, unsigned long blocks);

#endif

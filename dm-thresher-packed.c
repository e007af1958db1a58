// SPDX-License-Identifier: GPL-2.0-only
/*
 * The records of packed segments: where each slot is, and which snapshot the
 * diffs need. That snapshot's own slots are whole, and it stays, hidden if need
 * be, as long as any segment names it.
 */

#include "pool.h"

static struct thr_key packing_key(u64 segment)
{
	return thr_key(THR_KEY_PACKING, 0, segment, 0);
}

static struct thr_key depends_key(u64 base, u64 segment)
{
	return thr_key(THR_KEY_DEPENDS, base, segment, 0);
}

static unsigned int method_of(const struct thr_packing *packing, unsigned int i)
{
	return le32_to_cpu(packing->words[i]) >> THR_METHOD_SHIFT;
}

static u32 bytes_of(const struct thr_packing *packing, unsigned int i)
{
	return thr_packing_end(packing, i + 1) - thr_packing_end(packing, i);
}

static bool packing_is_valid(struct thr_pool *pool, const struct thr_segment *segment,
			     const struct thr_packing *packing)
{
	unsigned int most = segment->base ? THR_METHOD_DIFF : THR_METHOD_LZ4, i;

	for (i = 0; i < packing->count; i++) {
		u32 bytes = bytes_of(packing, i);

		if (!bytes || bytes > thr_chunk_size(pool) || method_of(packing, i) > most ||
		    (method_of(packing, i) == THR_METHOD_RAW && bytes != thr_chunk_size(pool)))
			return false;
	}
	return thr_packing_end(packing, packing->count) <= segment->blocks * THR_BLOCK_SIZE;
}

/* Brings a segment's table into pool->packed. */
static int load(struct thr_pool *pool, const struct thr_segment *segment)
{
	struct thr_packing *packing = &pool->packed.packing;
	int r;

	if (pool->packed.segment == segment->id)
		return 0;
	pool->packed.segment = 0;
	packing->count = thr_mask_weight(&segment->stored);
	r = thr_tree_get(pool, packing_key(segment->id), packing->words,
			 packing->count * sizeof(*packing->words));
	if (r == -ENOENT || (!r && !packing_is_valid(pool, segment, packing)))
		return thr_damage(pool, "the table of packed segment %#llx is malformed",
				  segment->id);
	if (!r)
		pool->packed.segment = segment->id;
	return r;
}

int thr_packed_code(struct thr_pool *pool, const struct thr_segment *segment, unsigned int slot,
		    struct thr_code *code)
{
	const struct thr_packing *packing = &pool->packed.packing;
	unsigned int i = bitmap_weight(segment->stored.bits, slot);
	int r = load(pool, segment);

	if (r)
		return r;
	*code = (struct thr_code){
		.address = segment->start + thr_packing_end(packing, i) / THR_BLOCK_SIZE,
		.offset = thr_packing_end(packing, i) % THR_BLOCK_SIZE,
		.bytes = bytes_of(packing, i),
		.method = method_of(packing, i),
	};
	return 0;
}

static unsigned int stored_among(const struct thr_segment *segment, const struct thr_mask *slots)
{
	struct thr_mask both;

	bitmap_and(both.bits, slots->bits, segment->stored.bits, THR_SLOTS);
	return thr_mask_weight(&both);
}

int thr_segment_tally(struct thr_pool *pool, const struct thr_segment *segment,
		      const struct thr_mask *slots, struct thr_tally *tally)
{
	const struct thr_packing *packing = &pool->packed.packing;
	unsigned int slot, i = 0;
	int r;

	if (!segment->packed) {
		tally->bytes += stored_among(segment, slots) * thr_chunk_size(pool);
		return 0;
	}
	r = load(pool, segment);
	if (r)
		return r;
	for_each_set_bit(slot, segment->stored.bits, THR_SLOTS) {
		if (test_bit(slot, slots->bits)) {
			tally->bytes += bytes_of(packing, i);
			if (method_of(packing, i) == THR_METHOD_DIFF)
				tally->saved += thr_chunk_size(pool) - bytes_of(packing, i);
		}
		i++;
	}
	return 0;
}

u64 thr_packed_sectors(struct thr_pool *pool)
{
	return DIV_ROUND_UP_ULL(pool->counters[THR_PACKED_BYTES], 1U << THR_SECTOR_SHIFT);
}

u64 thr_region_sectors(struct thr_pool *pool, unsigned int region)
{
	u64 stored = pool->regions[region].stored;

	if (region)
		return thr_chunks_to_sectors(pool, stored);
	return thr_chunks_to_sectors(pool, stored - pool->counters[THR_PACKED_SLOTS]) +
	       thr_packed_sectors(pool);
}

int thr_dependent_next(struct thr_pool *pool, u64 base, u64 *segment)
{
	struct thr_key key = depends_key(base, *segment);
	int r = thr_tree_next(pool, &key, NULL, 0);

	*segment = key.major;
	return r;
}

/*
 * A hidden base goes with its last dependent, and no journal record says so. If
 * a crash brings it back, writes may have passed it by; but nothing reads a
 * hidden snapshot, except for the slots that diffs were made against.
 */
static int release_base(struct thr_pool *pool, const struct thr_segment *segment)
{
	u64 other = 0;
	int r;

	r = thr_tree_delete(pool, depends_key(segment->base, segment->id)) ?:
	    thr_dependent_next(pool, segment->base, &other);
	if (r != -ENOENT)
		return r;
	return thr_snapshot_drop_hidden(pool, segment->base) ?: thr_cmt_update(pool);
}

int thr_packed_kill(struct thr_pool *pool, struct thr_segment *segment,
		    const struct thr_mask *slots)
{
	struct thr_tally tally = {};
	int r = thr_segment_tally(pool, segment, slots, &tally);

	if (r)
		return r;
	if (tally.bytes > segment->bytes)
		return thr_damage(pool, "packed segment %#llx has the wrong size", segment->id);
	segment->bytes -= tally.bytes;
	pool->counters[THR_PACKED_BYTES] -= tally.bytes;
	pool->counters[THR_PACKED_SLOTS] -= stored_among(segment, slots);

	if (bitmap_empty(segment->live.bits, THR_SLOTS)) {
		pool->packed.segment = 0;
		r = thr_tree_delete(pool, packing_key(segment->id));
		if (!r && segment->base)
			r = release_base(pool, segment);
	}
	return r ?: thr_review_request(pool, segment->base);
}

int thr_packed_replace(struct thr_pool *pool, const struct thr_segment *old,
		       const struct thr_segment *segment, const struct thr_packing *packing)
{
	int r = 0;

	pool->packed.segment = 0;
	if (old->packed) {
		pool->counters[THR_PACKED_BYTES] -= old->bytes;
		pool->counters[THR_PACKED_SLOTS] -= stored_among(old, &old->live);
	}
	if (segment->packed) {
		pool->counters[THR_PACKED_BYTES] += segment->bytes;
		pool->counters[THR_PACKED_SLOTS] += stored_among(segment, &segment->live);
		thr_unpack_forget(pool, segment->start, segment->blocks);
		r = thr_tree_put(pool, packing_key(segment->id), packing->words,
				 packing->count * sizeof(*packing->words));
	} else if (old->packed) {
		r = thr_tree_delete(pool, packing_key(segment->id));
	}

	if (!r && segment->base && segment->base != old->base)
		r = thr_tree_put(pool, depends_key(segment->base, segment->id), NULL, 0);
	if (!r && old->base && segment->base != old->base)
		r = release_base(pool, old);
	return r;
}

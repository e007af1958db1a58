// SPDX-License-Identifier: GPL-2.0-only
/*
 * A segment is up to 256 slots of one region, stored in one extent. Entries
 * name a segment and a slot, never a place, so a segment can move or shrink
 * without the index knowing.
 *
 * Each region appends to its open segment, which lives in memory and reaches
 * the tree at checkpoints; the journal has the rest.
 */

#include "pool.h"

/* A segment is sparse once more than one block in so many is wasted. */
#define VERY_SPARSE	3
#define SLIGHTLY_SPARSE	20

/* A location must have room for the slot. */
#define ID_BITS		(64 - THR_SLOT_BITS)

static struct thr_key segment_key(u64 id)
{
	return thr_key(THR_KEY_SEGMENT, thr_segment_region(id), id, 0);
}

static struct thr_key part_key(u64 id, unsigned int index)
{
	return thr_key(THR_KEY_SLOTS, 0, id, index);
}

static struct thr_region *region_of(struct thr_pool *pool, u64 id)
{
	return &pool->regions[thr_segment_region(id)];
}

bool thr_segment_is_open(struct thr_pool *pool, u64 id)
{
	return region_of(pool, id)->open.id == id;
}

bool thr_segment_is_cold(struct thr_pool *pool, const struct thr_segment *segment)
{
	return segment->blocks && !thr_space_is_fast(pool, segment->start, segment->blocks);
}

unsigned int thr_chunks_to_blocks(struct thr_pool *pool, unsigned int chunks)
{
	return DIV_ROUND_UP(chunks << pool->config.chunk_shift, THR_BLOCK_SECTORS);
}

static unsigned int filled_blocks(struct thr_pool *pool, const struct thr_segment *segment)
{
	return thr_chunks_to_blocks(pool, thr_mask_weight(&segment->stored));
}

static unsigned int live_and_stored(const struct thr_segment *segment)
{
	struct thr_mask kept = thr_segment_kept(segment);

	return thr_mask_weight(&kept);
}

static bool encoding_fits(struct thr_pool *pool, const struct thr_segment *segment)
{
	if (!segment->packed)
		return !segment->base && filled_blocks(pool, segment) <= segment->blocks;
	return !thr_segment_region(segment->id) && segment->blocks &&
	       filled_blocks(pool, segment) <= THR_ZONE_BLOCKS &&
	       segment->bytes <= (u64)segment->blocks * THR_BLOCK_SIZE &&
	       segment->base <= min(segment->last_span, THR_MAX_ID);
}

int thr_segment_decode(struct thr_pool *pool, u64 id, const struct thr_disk_segment *disk,
		       struct thr_segment *segment)
{
	*segment = (struct thr_segment){
		.id = id,
		.start = le64_to_cpu(disk->start),
		.blocks = le16_to_cpu(disk->blocks),
		.slots = le16_to_cpu(disk->slots),
		.packed = le32_to_cpu(disk->encoding) == THR_ENCODING_PACKED,
		.base = le64_to_cpu(disk->base),
		.bytes = le64_to_cpu(disk->bytes),
		.first_span = le64_to_cpu(disk->first_span),
		.last_span = le64_to_cpu(disk->last_span),
		.last_keeper = le64_to_cpu(disk->last_keeper),
	};
	thr_mask_load(&segment->live, &disk->live);
	thr_mask_load(&segment->stored, &disk->stored);

	if (le32_to_cpu(disk->encoding) > THR_ENCODING_PACKED || segment->slots > THR_SLOTS ||
	    find_next_bit(segment->live.bits, THR_SLOTS, segment->slots) < THR_SLOTS ||
	    find_next_bit(segment->stored.bits, THR_SLOTS, segment->slots) < THR_SLOTS ||
	    !encoding_fits(pool, segment) ||
	    (segment->blocks && !thr_space_contains(pool, segment->start, segment->blocks)))
		return thr_damage(pool, "the record of segment %#llx is malformed", id);
	return 0;
}

static int store(struct thr_pool *pool, const struct thr_segment *segment)
{
	struct thr_disk_segment disk = {
		.start = cpu_to_le64(segment->start),
		.blocks = cpu_to_le16(segment->blocks),
		.slots = cpu_to_le16(segment->slots),
		.encoding = cpu_to_le32(segment->packed ? THR_ENCODING_PACKED : THR_ENCODING_WHOLE),
		.base = cpu_to_le64(segment->base),
		.bytes = cpu_to_le64(segment->bytes),
		.first_span = cpu_to_le64(segment->first_span),
		.last_span = cpu_to_le64(segment->last_span),
		.last_keeper = cpu_to_le64(segment->last_keeper),
	};

	thr_mask_store(&segment->live, &disk.live);
	thr_mask_store(&segment->stored, &disk.stored);
	return thr_tree_put(pool, segment_key(segment->id), &disk, sizeof(disk));
}

int thr_segment_get(struct thr_pool *pool, u64 id, struct thr_segment *segment)
{
	struct thr_disk_segment disk;

	if (!id || thr_segment_region(id) >= THR_REGIONS)
		return -ENOENT;
	if (thr_segment_is_open(pool, id)) {
		*segment = region_of(pool, id)->open;
		return 0;
	}
	return thr_tree_get(pool, segment_key(id), &disk, sizeof(disk)) ?:
	       thr_segment_decode(pool, id, &disk, segment);
}

int thr_segment_next(struct thr_pool *pool, unsigned int region, u64 id,
		     struct thr_segment *segment)
{
	struct thr_key key = thr_key(THR_KEY_SEGMENT, region, id, 0);
	int r = thr_tree_next(pool, &key, NULL, 0);

	if (r)
		return r;
	if (thr_segment_region(key.major) != region || key.minor || key.major >> ID_BITS)
		return thr_damage(pool, "segment %#llx is misfiled", key.major);
	return thr_segment_get(pool, key.major, segment);
}

int thr_segment_tour(struct thr_pool *pool, struct thr_key *key, struct thr_segment *segment)
{
	int r;

	if (!key->head)
		*key = thr_key(THR_KEY_SEGMENT, 0, 0, 0);
	r = thr_tree_next_until(pool, key, THR_KEY_SEGMENT, NULL, 0);
	if (r && r != -ENOENT)
		thr_tree_skip(pool, key);
	if (r)
		return r;
	r = thr_segment_next(pool, thr_key_first(*key), key->major, segment);
	*key = (struct thr_key){ key->head + (key->major == U64_MAX), key->major + 1 };
	return r == -ENOENT ? thr_damage(pool, "a segment is misfiled") : r;
}

int thr_segment_since(struct thr_pool *pool, unsigned int region, u64 first_segment, u64 *id)
{
	/* The one that was open when the snapshot was taken. */
	struct thr_key key = thr_key(THR_KEY_SEGMENT, region,
				     (first_segment << THR_REGION_BITS) - 1, 0);
	int r = thr_tree_prev(pool, &key, NULL, 0);

	*id = min(*id, key.major);
	return r == -ENOENT ? 0 : r;
}

int thr_segment_list(struct thr_pool *pool, const struct thr_segment *segment,
		     unsigned int index, struct thr_part *part)
{
	unsigned int first = index * THR_PART_ROWS, end = first + THR_PART_ROWS;
	unsigned int slot = find_next_bit(segment->live.bits, end, first), kept = 0, i;
	int r;

	part->count = 0;
	if (slot >= end)
		return 0;
	if (thr_segment_is_open(pool, segment->id) && index == segment->slots / THR_PART_ROWS) {
		*part = region_of(pool, segment->id)->part;
	} else {
		r = thr_part_read(pool, part_key(segment->id, index), part);
		if (r)
			return r;
	}

	for (i = 0; i < part->count && slot < end; i++) {
		if (part->entries[i].location != (segment->id << THR_SLOT_BITS | slot))
			continue;
		part->entries[kept++] = part->entries[i];
		slot = find_next_bit(segment->live.bits, end, slot + 1);
	}
	part->count = kept;
	if (slot < end)
		return thr_damage(pool, "segment %#llx does not list slot %u", segment->id, slot);
	return 0;
}

void thr_segment_place(struct thr_pool *pool, const struct thr_segment *segment,
		       unsigned int slot, struct thr_disk **disk, u64 *sector)
{
	*disk = thr_device_at(pool, segment->start)->disk;
	*sector = thr_address_sector(segment->start) +
		  thr_chunks_to_sectors(pool, bitmap_weight(segment->stored.bits, slot));
}

enum thr_sparse thr_segment_sparseness(struct thr_pool *pool, const struct thr_segment *segment)
{
	u32 bytes = segment->packed ? segment->bytes :
				      live_and_stored(segment) * thr_chunk_size(pool);
	unsigned int wasted = segment->blocks - DIV_ROUND_UP(bytes, THR_BLOCK_SIZE);

	if (wasted * VERY_SPARSE > segment->blocks)
		return THR_SPARSE_VERY;
	return wasted * SLIGHTLY_SPARSE > segment->blocks ? THR_SPARSE_SLIGHTLY : THR_SPARSE_NOT;
}

static int refile(struct thr_pool *pool, u64 id, enum thr_sparse from, enum thr_sparse to)
{
	int r = 0;

	if (from != to && from != THR_SPARSE_NOT)
		r = thr_tree_delete(pool, thr_key(THR_KEY_SPARSE, from, id, 0));
	if (!r && from != to && to != THR_SPARSE_NOT)
		r = thr_tree_put(pool, thr_key(THR_KEY_SPARSE, to, id, 0), NULL, 0);
	return r;
}

/* Stores a closed segment, or drops it if nothing in it is live. */
static int update(struct thr_pool *pool, const struct thr_segment *segment, enum thr_sparse was)
{
	unsigned int i;
	int r;

	if (!bitmap_empty(segment->live.bits, THR_SLOTS))
		return refile(pool, segment->id, was, thr_segment_sparseness(pool, segment)) ?:
		       store(pool, segment);

	r = refile(pool, segment->id, was, THR_SPARSE_NOT) ?:
	    thr_space_free(pool, segment->start, segment->blocks);
	for (i = 0; !r && i < thr_segment_parts(segment); i++)
		r = thr_tree_delete(pool, part_key(segment->id, i));
	return r ?: thr_tree_delete(pool, segment_key(segment->id));
}

int thr_segment_replace(struct thr_pool *pool, const struct thr_segment *old,
			const struct thr_segment *segment, const struct thr_packing *packing)
{
	unsigned int i;
	int r = 0;

	/* Its list shrinks along with it. */
	for (i = 0; !r && i < thr_segment_parts(segment); i++) {
		unsigned int first = i * THR_PART_ROWS, end = first + THR_PART_ROWS;
		struct thr_mask gone;

		bitmap_andnot(gone.bits, old->stored.bits, segment->stored.bits, THR_SLOTS);
		if (find_next_bit(gone.bits, end, first) < end)
			r = thr_segment_list(pool, segment, i, &pool->part) ?:
			    thr_part_write(pool, part_key(segment->id, i), &pool->part);
	}
	r = r ?: update(pool, segment, thr_segment_sparseness(pool, old)) ?:
	    thr_packed_replace(pool, old, segment, packing);
	return thr_pool_fail(pool, r, "moving a segment");
}

int thr_segment_kill(struct thr_pool *pool, u64 id, const struct thr_mask *slots)
{
	struct thr_segment segment;
	struct thr_region *region;
	enum thr_sparse was;
	int r;

	r = thr_segment_get(pool, id, &segment);
	if (r == -ENOENT || (!r && !bitmap_subset(slots->bits, segment.live.bits, THR_SLOTS)))
		r = thr_damage(pool, "a slot of segment %#llx died twice", id);
	r = r ?: thr_lost_kill(pool, id, slots);
	if (r)
		return thr_pool_fail(pool, r, "freeing a slot");

	region = region_of(pool, id);
	was = thr_segment_sparseness(pool, &segment);
	region->live -= thr_mask_weight(slots);
	region->stored -= live_and_stored(&segment);
	bitmap_andnot(segment.live.bits, segment.live.bits, slots->bits, THR_SLOTS);
	region->stored += live_and_stored(&segment);

	if (segment.packed)
		return thr_pool_fail(pool, thr_packed_kill(pool, &segment, slots) ?:
				     update(pool, &segment, was), "freeing a packed slot");
	if (!thr_segment_is_open(pool, id))
		return update(pool, &segment, was);
	region->open = segment;
	region->dirty = true;
	pool->dirty = true;
	return 0;
}

int thr_slot_kill(struct thr_pool *pool, u64 location)
{
	struct thr_mask slots = {};

	__set_bit(thr_location_slot(location), slots.bits);
	return thr_segment_kill(pool, thr_location_segment(location), &slots);
}

bool thr_region_has_room(struct thr_pool *pool, unsigned int region, bool data)
{
	const struct thr_segment *open = &pool->regions[region].open;

	return open->id && open->slots < THR_SLOTS &&
	       thr_chunks_to_blocks(pool, thr_mask_weight(&open->stored) + data) <= open->blocks;
}

unsigned int thr_region_unused(struct thr_pool *pool, unsigned int region)
{
	const struct thr_segment *open = &pool->regions[region].open;

	return open->id ? open->blocks - filled_blocks(pool, open) : 0;
}

static int save_part(struct thr_pool *pool, struct thr_region *region)
{
	unsigned int index = (region->open.slots - 1) / THR_PART_ROWS;

	if (!region->part.count)
		return 0;
	return thr_part_write(pool, part_key(region->open.id, index), &region->part);
}

/* Closes the open segment, which gives up the blocks that it did not fill. */
static int close_open(struct thr_pool *pool, struct thr_region *region, u64 *rest,
		      unsigned int *blocks)
{
	struct thr_segment segment = region->open;
	int r;

	*blocks = 0;
	if (!segment.id)
		return 0;
	r = save_part(pool, region);
	region->open.id = 0;
	region->part.count = 0;
	region->dirty = false;

	*blocks = segment.blocks - filled_blocks(pool, &segment);
	segment.blocks -= *blocks;
	*rest = segment.start + segment.blocks;
	return r ?: update(pool, &segment, THR_SPARSE_NOT);
}

int thr_region_close(struct thr_pool *pool, unsigned int region)
{
	unsigned int blocks;
	u64 rest = 0;

	return close_open(pool, &pool->regions[region], &rest, &blocks) ?:
	       thr_space_free(pool, rest, blocks);
}

int thr_regions_close(struct thr_pool *pool, bool all)
{
	unsigned int i;
	int closed = 0;

	for (i = 0; i < THR_REGIONS; i++) {
		const struct thr_segment *open = &pool->regions[i].open;
		int r;

		if (!open->id || (!all && !bitmap_empty(open->live.bits, THR_SLOTS)))
			continue;
		r = thr_region_close(pool, i);
		if (r)
			return r;
		closed++;
	}
	return closed;
}

int thr_region_open(struct thr_pool *pool, u64 id, u64 start, unsigned int blocks)
{
	struct thr_region *region = region_of(pool, id);
	int r;

	if (blocks)
		r = thr_region_close(pool, thr_segment_region(id));
	else
		r = close_open(pool, region, &start, &blocks);
	if (r)
		return r;

	pool->counters[THR_LAST_SEGMENT] = id >> THR_REGION_BITS;
	region->open = (struct thr_segment){ .id = id, .start = start, .blocks = blocks };
	return store(pool, &region->open);
}

int thr_region_append(struct thr_pool *pool, unsigned int index, struct thr_entry *entry)
{
	struct thr_region *region = &pool->regions[index];
	struct thr_segment *open = &region->open;
	unsigned int slot = open->slots++;
	int r;

	entry->location = open->id << THR_SLOT_BITS | slot;
	if (!slot)
		open->first_span = entry->span;
	open->last_span = entry->span;
	open->last_keeper = max(open->last_keeper, entry->keeper);
	__set_bit(slot, open->live.bits);
	region->live++;
	if (thr_csum_has_data(pool, entry->csum)) {
		__set_bit(slot, open->stored.bits);
		region->stored++;
	}
	region->dirty = true;
	pool->dirty = true;

	region->part.entries[region->part.count++] = *entry;
	if (open->slots % THR_PART_ROWS)
		return 0;
	r = save_part(pool, region);
	region->part.count = 0;
	return r;
}

int thr_region_load(struct thr_pool *pool, unsigned int index, u64 open)
{
	struct thr_region *region = &pool->regions[index];
	struct thr_segment segment;
	int r;

	region->open.id = 0;
	region->part.count = 0;
	if (!open)
		return 0;

	r = thr_segment_region(open) == index ? thr_segment_get(pool, open, &segment) : -ENOENT;
	if (r == -ENOENT)
		return thr_damage(pool, "the open segment %#llx is missing", open);
	if (!r && (segment.packed || thr_segment_is_cold(pool, &segment)))
		return thr_damage(pool, "the open segment %#llx is packed or cold", open);
	if (!r && segment.slots % THR_PART_ROWS)
		r = thr_segment_list(pool, &segment, segment.slots / THR_PART_ROWS, &region->part);
	if (!r)
		region->open = segment;
	return r;
}

int thr_region_save(struct thr_pool *pool, unsigned int index)
{
	struct thr_region *region = &pool->regions[index];

	if (!region->dirty)
		return 0;
	region->dirty = false;
	return save_part(pool, region) ?: store(pool, &region->open);
}

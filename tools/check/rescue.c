// SPDX-License-Identifier: GPL-2.0-only
/*
 * Finds the data of segments whose place is lost, by its checksums: whatever has
 * the right one is the chunk, wherever it is. A slot whose chunk is not found
 * stays live and is not stored, so that reading it gives an I/O error.
 */

#include "salvage.h"

struct wanted {
	u64 csum;
	u64 chunk;
	struct place place;
};

struct rescue {
	struct thr_salvage *salvage;
	struct thr_pool *pool;
	DECLARE_ARRAY(wanted, struct wanted);	/* by checksum */
	size_t left;
	struct thr_blocks taken;		/* by segments that are in place */
	void *unit;
};

bool place_read(struct thr_salvage *salvage, struct place place)
{
	memset(salvage->chunk, 0, thr_chunk_size(salvage->pool));
	return place.disk &&
	       !thr_disk_io(THR_READ, place.disk, place.sector, place.sectors, salvage->chunk);
}

bool place_holds(struct thr_salvage *salvage, struct place place, u64 csum)
{
	return place_read(salvage, place) &&
	       thr_checksum(salvage->chunk, thr_chunk_size(salvage->pool)) == csum;
}

struct place place_in_master(struct thr_salvage *salvage, u64 chunk)
{
	struct thr_pool *pool = salvage->pool;

	return (struct place){ pool->config.master, thr_chunks_to_sectors(pool, chunk),
			       thr_chunk_length(pool, chunk) };
}

/* All segments are closed, and one that shares blocks with another is looked for anew. */
static void settle_extents(struct rescue *rescue)
{
	struct salvaged *own;

	segments_for_each(own, rescue->salvage) {
		struct thr_segment *segment = &own->segment;

		if (own->adrift || bitmap_empty(segment->live.bits, THR_SLOTS))
			continue;
		if (!segment->packed)
			segment->blocks = thr_chunks_to_blocks(rescue->pool,
							       thr_mask_weight(&segment->stored));
		if (thr_blocks_any(&rescue->taken, segment->start, segment->blocks))
			salvaged_cast_off(rescue->salvage, own);
		else
			thr_blocks_add(&rescue->taken, segment->start, segment->blocks);
	}
}

static void list_wanted(struct rescue *rescue)
{
	struct thr_entry entries[THR_SLOTS];
	struct salvaged *own;
	unsigned int slot;

	segments_for_each(own, rescue->salvage) {
		if (!own->adrift)
			continue;
		salvaged_list(own, entries);
		for_each_set_bit(slot, own->segment.live.bits, THR_SLOTS)
			if (entries[slot].csum > THR_CSUM_LOST)
				*array_add(rescue->wanted) = (struct wanted){
					entries[slot].csum, entries[slot].chunk
				};
	}
	array_sort(rescue->wanted, thr_by_number);
	rescue->left = rescue->wanted.count;
}

static struct wanted *first_wanted(struct rescue *rescue, u64 csum)
{
	size_t i = array_bisect(rescue->wanted, &csum, thr_by_number);

	return i < rescue->wanted.count && rescue->wanted.at[i].csum == csum ?
	       &rescue->wanted.at[i] : NULL;
}

static bool offer(struct rescue *rescue, u64 csum, struct place place)
{
	struct wanted *wanted = first_wanted(rescue, csum), *end;

	if (!wanted || wanted->place.disk)
		return false;
	end = rescue->wanted.at + rescue->wanted.count;
	for (; wanted < end && wanted->csum == csum; wanted++) {
		wanted->place = place;
		rescue->left--;
	}
	return true;
}

static void search_unit(struct rescue *rescue, u64 address)
{
	struct thr_pool *pool = rescue->pool;
	unsigned int sectors = pool->space.unit << THR_BLOCK_SHIFT, done;
	struct place place = {
		thr_device_at(pool, address)->disk, thr_address_sector(address),
		thr_chunk_sectors(pool),
	};

	if (!place.disk || thr_disk_io(THR_READ, place.disk, place.sector, sectors, rescue->unit))
		return;
	for (done = 0; done < sectors; done += place.sectors, place.sector += place.sectors)
		if (offer(rescue, thr_checksum(rescue->unit + ((size_t)done << THR_SECTOR_SHIFT),
					       thr_chunk_size(pool)), place))
			thr_blocks_add(&rescue->salvage->busy, address, pool->space.unit);
}

static void search_suspect(struct rescue *rescue)
{
	unsigned int unit = rescue->pool->space.unit, block;
	struct thr_blocks_zone *zone;

	blocks_for_each(zone, &rescue->salvage->suspect)
		for (block = 0; rescue->left && block < THR_ZONE_BLOCKS; block += unit)
			if (test_bit(block, zone->mask.bits))
				search_unit(rescue, zone->number << THR_ZONE_SHIFT | block);
}

static void search_device(struct rescue *rescue, unsigned int index)
{
	const struct thr_device *device = &rescue->pool->space.devices[index];
	struct thr_repair *repair = rescue->salvage->repair;
	u64 block;

	for (block = device->first; device->disk && rescue->left && block < device->blocks;
	     block += rescue->pool->space.unit) {
		if (!thr_blocks_any(&rescue->taken, thr_address(index, block), 1))
			search_unit(rescue, thr_address(index, block));
		if (repair->progress)
			repair->progress(block << THR_BLOCK_SHIFT,
					 device->blocks << THR_BLOCK_SHIFT);
	}
}

/* It has the chunk if the write that owed the capture never got there. */
static void search_master(struct rescue *rescue)
{
	const struct wanted *wanted;

	array_for_each(wanted, rescue->wanted) {
		struct place place = place_in_master(rescue->salvage, wanted->chunk);

		if (!wanted->place.disk && place_holds(rescue->salvage, place, wanted->csum))
			offer(rescue, wanted->csum, place);
	}
}

/* Marks @count of the dead slots from @first to before @end as stored. */
static bool pad(struct thr_segment *segment, unsigned int first, unsigned int end, u64 count)
{
	for (; count && first < end; first++) {
		if (!test_bit(first, segment->live.bits)) {
			__set_bit(first, segment->stored.bits);
			count--;
		}
	}
	return !count;
}

/* Are the chunks still where and as they were? Then nothing has to be copied. */
static bool moor(struct rescue *rescue, struct salvaged *own)
{
	const struct place *place = own->rescued.at;
	struct thr_segment segment = own->segment;
	struct thr_pool *pool = rescue->pool;
	struct thr_disk *disk = place->disk;
	unsigned int device = thr_space_device(pool, disk), after = 0, slot;
	u64 sector = round_down(place->sector, THR_BLOCK_SECTORS);

	if (device == THR_MAX_DEVICES)
		return false;
	segment.start = thr_address(device, sector >> THR_BLOCK_SHIFT);
	for_each_set_bit(slot, own->segment.stored.bits, THR_SLOTS) {
		if (place->disk != disk || place->sector < sector ||
		    !pad(&segment, after, slot, thr_chunk_of(pool, place->sector - sector)))
			return false;
		sector = place++->sector + thr_chunk_sectors(pool);
		after = slot + 1;
	}
	segment.blocks = thr_chunks_to_blocks(pool, thr_mask_weight(&segment.stored));
	if (!thr_space_contains(pool, segment.start, segment.blocks) ||
	    (thr_segment_region(segment.id) > THR_MAX_RANK &&
	     thr_segment_is_cold(pool, &segment)) ||
	    thr_blocks_any(&rescue->taken, segment.start, segment.blocks))
		return false;

	own->segment = segment;
	thr_blocks_add(&rescue->taken, segment.start, segment.blocks);
	thr_blocks_add(&rescue->salvage->busy, segment.start, segment.blocks);
	return true;
}

static void gather(struct rescue *rescue, struct salvaged *own)
{
	struct thr_segment *segment = &own->segment;
	struct thr_entry entries[THR_SLOTS];
	unsigned int slot;

	salvaged_cast_off(rescue->salvage, own);
	salvaged_list(own, entries);
	for_each_set_bit(slot, segment->live.bits, THR_SLOTS) {
		const struct wanted *wanted = first_wanted(rescue, entries[slot].csum);

		if (wanted && wanted->place.disk &&
		    thr_chunks_to_blocks(rescue->pool, own->rescued.count + 1) <= THR_ZONE_BLOCKS) {
			*array_add(own->rescued) = wanted->place;
			__set_bit(slot, segment->stored.bits);
		} else if (wanted && test_bit(slot, own->unflushed.bits)) {
			__clear_bit(slot, segment->live.bits);
		}
	}
	rescue->salvage->repair->rescued_chunks += own->rescued.count;
	if (own->rescued.count && moor(rescue, own))
		own->rescued.count = 0;
}

void rescue_chunks(struct thr_salvage *salvage)
{
	struct rescue rescue = {
		.salvage = salvage,
		.pool = salvage->pool,
		.unit = thr_zalloc((size_t)salvage->pool->space.unit * THR_BLOCK_SIZE),
	};
	struct salvaged *own;
	unsigned int i;

	settle_extents(&rescue);
	list_wanted(&rescue);
	search_suspect(&rescue);
	for (i = 0; salvage->search_all && i < rescue.pool->space.end; i++)
		search_device(&rescue, i);
	if (salvage->disks.master)
		search_master(&rescue);
	segments_for_each(own, salvage)
		if (own->adrift)
			gather(&rescue, own);

	thr_blocks_empty(&rescue.taken);
	free(rescue.wanted.at);
	free(rescue.unit);
}

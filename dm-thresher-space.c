// SPDX-License-Identifier: GPL-2.0-only
/*
 * Free space: a mask of used blocks for each zone, kept in the tree.
 *
 * The tree takes its own nodes from here, so the masks that change stay in
 * memory until the checkpoint, and the others are read from the last
 * checkpoint's tree, which stands still. A block that is freed stays busy
 * until the checkpoint, since a crash would bring its old owner back.
 */

#include "pool.h"

/* How many zones to look through for a longer extent than the best so far. */
#define PATIENCE 64

/* For how many seconds a cold device that did not answer is left alone. */
#define SILENCE 30

/* Beyond so many, changed masks go to the tree ahead of the checkpoint. */
#define MAX_DIRTY_ZONES 256

bool thr_space_contains(struct thr_pool *pool, u64 address, unsigned int blocks)
{
	u64 block = thr_address_block(address);
	struct thr_device *device;

	if (thr_address_device(address) >= THR_MAX_DEVICES)
		return false;
	device = thr_device_at(pool, address);
	return device->serial && block >= device->first && block < device->blocks &&
	       blocks <= THR_ZONE_BLOCKS - (block & (THR_ZONE_BLOCKS - 1));
}

bool thr_space_is_fast(struct thr_pool *pool, u64 address, unsigned int blocks)
{
	return thr_space_contains(pool, address, blocks) &&
	       !(thr_device_at(pool, address)->flags & THR_DEVICE_COLD);
}

bool thr_space_is_leaving(struct thr_pool *pool, u64 address)
{
	return thr_address_device(address) < THR_MAX_DEVICES &&
	       thr_device_at(pool, address)->flags & THR_DEVICE_LEAVING;
}

bool thr_device_takes(const struct thr_device *device, bool cold)
{
	if (!device->disk || device->flags != (cold ? THR_DEVICE_COLD : 0))
		return false;
	return !cold || !device->silent_at ||
	       (u64)(ktime_get_real_seconds() - device->silent_at) >= SILENCE;
}

unsigned int thr_space_device(struct thr_pool *pool, const struct thr_disk *disk)
{
	unsigned int i = 0;

	while (i < THR_MAX_DEVICES && pool->space.devices[i].disk != disk)
		i++;
	return i;
}

static struct thr_zone *zone_find(struct thr_pool *pool, u64 number)
{
	struct rb_node *node = pool->space.zones.rb_node;

	while (node) {
		struct thr_zone *zone = rb_entry(node, struct thr_zone, node);

		if (zone->number == number)
			return zone;
		node = number < zone->number ? node->rb_left : node->rb_right;
	}
	return NULL;
}

static bool zone_less(struct rb_node *one, const struct rb_node *other)
{
	return rb_entry(one, struct thr_zone, node)->number <
	       rb_entry(other, struct thr_zone, node)->number;
}

/* A mask that is not stored is empty. */
static int mask_get(struct thr_pool *pool, enum thr_key_type type, u64 number, bool committed,
		    struct thr_mask *mask)
{
	struct thr_key key = thr_key(type, 0, number, 0);
	struct thr_disk_mask disk = {};
	int r;

	if (committed)
		r = thr_tree_get_committed(pool, key, &disk, sizeof(disk));
	else
		r = thr_tree_get(pool, key, &disk, sizeof(disk));
	thr_mask_load(mask, &disk);
	return r == -ENOENT ? 0 : r;
}

static int mask_put(struct thr_pool *pool, enum thr_key_type type, u64 number,
		    const struct thr_mask *mask)
{
	struct thr_key key = thr_key(type, 0, number, 0);
	struct thr_disk_mask disk;

	if (bitmap_empty(mask->bits, THR_MASK_BITS))
		return thr_tree_delete(pool, key);
	thr_mask_store(mask, &disk);
	return thr_tree_put(pool, key, &disk, sizeof(disk));
}

/*
 * In the middle of a change there is no way back, and reclaim may be waiting for
 * this very pool. The spares are for that, and a checkpoint brings them all back.
 */
static struct thr_zone *zone_alloc(struct thr_space *space)
{
	const gfp_t once = __GFP_NORETRY | __GFP_NOWARN;
	struct thr_zone *zone = kmalloc(sizeof(*zone), GFP_NOWAIT | once);

	if (!zone && space->spares_taken < THR_SPARE_ZONES)
		return &space->spares[space->spares_taken++];
	return zone ?: kmalloc(sizeof(*zone), GFP_NOIO | once);
}

static void zone_free(struct thr_space *space, struct thr_zone *zone)
{
	if (zone < space->spares || zone >= space->spares + THR_SPARE_ZONES)
		kfree(zone);
}

static struct thr_zone *zone_edit(struct thr_pool *pool, u64 number)
{
	struct thr_zone *zone = zone_find(pool, number);
	struct thr_mask mask;
	int r;

	if (!zone) {
		r = mask_get(pool, THR_KEY_ZONE, number, true, &mask);
		if (r)
			return ERR_PTR(r);

		zone = zone_alloc(&pool->space);
		if (!zone)
			return ERR_PTR(-ENOMEM);
		*zone = (struct thr_zone){ .number = number, .used = mask, .busy = mask };
		INIT_LIST_HEAD(&zone->dirty);
		rb_add(&zone->node, &pool->space.zones, zone_less);
		pool->space.nr_zones++;
	}
	if (list_empty(&zone->dirty)) {
		list_add_tail(&zone->dirty, &pool->space.dirty);
		pool->space.nr_dirty++;
	}
	pool->dirty = true;
	return zone;
}

/* Counts the free units among those that hold a block from @first to before @end. */
static unsigned int free_units(const struct thr_mask *mask, unsigned int unit, unsigned int first,
			       unsigned int end)
{
	unsigned int count = 0;

	for (first = round_down(first, unit); first < end; first += unit)
		count += find_next_bit(mask->bits, first + unit, first) >= first + unit;
	return count;
}

static int change(struct thr_pool *pool, u64 address, unsigned int blocks, bool use)
{
	unsigned int first = address & (THR_ZONE_BLOCKS - 1), end = first + blocks;
	unsigned int unit = pool->space.unit;
	struct thr_device *device;
	struct thr_zone *zone;

	lockdep_assert_held(&pool->commit_lock);
	if (!blocks)
		return 0;
	if (!thr_space_contains(pool, address, blocks))
		return thr_damage(pool, "extent %#llx+%u is outside the pool", address, blocks);
	device = thr_device_at(pool, address);
	zone = zone_edit(pool, address >> THR_ZONE_SHIFT);
	if (IS_ERR(zone))
		return PTR_ERR(zone);

	if (use) {
		if (find_next_bit(zone->busy.bits, end, first) < end)
			return thr_damage(pool, "extent %#llx+%u is used twice", address, blocks);
		device->free_units -= free_units(&zone->used, unit, first, end);
		device->ready_units -= free_units(&zone->busy, unit, first, end);
		device->used_blocks += blocks;
		bitmap_set(zone->used.bits, first, blocks);
		bitmap_set(zone->busy.bits, first, blocks);
	} else {
		if (find_next_zero_bit(zone->used.bits, end, first) < end)
			return thr_damage(pool, "extent %#llx+%u is freed twice", address, blocks);
		bitmap_clear(zone->used.bits, first, blocks);
		device->free_units += free_units(&zone->used, unit, first, end);
		device->used_blocks -= blocks;
		pool->space.freed_blocks += blocks;
	}
	return 0;
}

int thr_space_claim(struct thr_pool *pool, u64 address, unsigned int blocks)
{
	return thr_pool_fail(pool, change(pool, address, blocks, true), "taking space");
}

int thr_space_free(struct thr_pool *pool, u64 address, unsigned int blocks)
{
	return thr_pool_fail(pool, change(pool, address, blocks, false), "freeing space");
}

struct search {
	unsigned int align, least, most;
	unsigned int blocks;	/* of the best extent so far, or 0 */
	u64 address;
};

static void search_zone(struct search *search, u64 number, const struct thr_mask *busy)
{
	unsigned int first, end = 0;

	while (search->blocks < search->most) {
		unsigned int blocks;

		first = find_next_zero_bit(busy->bits, THR_MASK_BITS, end);
		if (first >= THR_MASK_BITS)
			return;
		end = find_next_bit(busy->bits, THR_MASK_BITS, first);
		first = round_up(first, search->align);
		blocks = first < end ? round_down(end - first, search->align) : 0;
		if (blocks >= search->least && blocks > search->blocks) {
			search->blocks = min(blocks, search->most);
			search->address = (number << THR_ZONE_SHIFT) + first;
		}
	}
}

/* Goes round one device from a cursor. */
static int search_device(struct thr_pool *pool, unsigned int index, u64 at, struct search *search)
{
	struct thr_device *device = &pool->space.devices[index];
	u64 first = device->first >> THR_ZONE_SHIFT, end = device->blocks >> THR_ZONE_SHIFT;
	u64 base = thr_address(index, 0) >> THR_ZONE_SHIFT, group = U64_MAX, left;
	unsigned int patience = PATIENCE;
	struct thr_mask full, busy;
	int r;

	for (left = end - first; left && patience && search->blocks < search->most; left--, at++) {
		struct thr_zone *zone;

		if (at < first || at >= end)
			at = first;
		zone = zone_find(pool, base + at);
		if (zone) {
			busy = zone->busy;
		} else {
			if (group != (base + at) / THR_MASK_BITS) {
				group = (base + at) / THR_MASK_BITS;
				r = mask_get(pool, THR_KEY_FULL, group, true, &full);
				if (r)
					return r;
			}
			if (test_bit(at % THR_MASK_BITS, full.bits))
				continue;
			r = mask_get(pool, THR_KEY_ZONE, base + at, true, &busy);
			if (r)
				return r;
		}
		search_zone(search, base + at, &busy);
		patience -= !!search->blocks;
	}
	return 0;
}

int thr_space_alloc(struct thr_pool *pool, enum thr_use use, unsigned int least,
		    unsigned int *blocks, u64 *address)
{
	bool units = use == THR_USE_APPEND || use == THR_USE_REPACK || use == THR_USE_COLD;
	struct search search = {
		.align = units ? pool->space.unit : 1, .least = least, .most = *blocks,
	};
	unsigned int i;
	int r;

	for (i = 0; i < pool->space.end && search.blocks < search.most; i++) {
		struct thr_device *device = &pool->space.devices[i];

		if (!thr_device_takes(device, use >= THR_USE_COLD) ||
		    (units && device->ready_units * pool->space.unit < least))
			continue;
		r = search_device(pool, i, device->cursor[use], &search);
		if (r)
			return r;
	}
	if (!search.blocks)
		return -ENOSPC;

	*address = search.address;
	*blocks = search.blocks;
	thr_device_at(pool, *address)->cursor[use] = thr_address_block(*address) >> THR_ZONE_SHIFT;
	pool->space.fresh_blocks += use == THR_USE_METADATA;
	return thr_space_claim(pool, *address, *blocks);
}

static int zone_save(struct thr_pool *pool, u64 number, struct thr_mask used)
{
	bool is_full = bitmap_full(used.bits, THR_MASK_BITS);
	unsigned int bit = number % THR_MASK_BITS;
	struct thr_mask full;
	int r;

	r = mask_put(pool, THR_KEY_ZONE, number, &used) ?:
	    mask_get(pool, THR_KEY_FULL, number / THR_MASK_BITS, false, &full);
	if (r || test_bit(bit, full.bits) == is_full)
		return r;
	__assign_bit(bit, full.bits, is_full);
	return mask_put(pool, THR_KEY_FULL, number / THR_MASK_BITS, &full);
}

static void forget_zones(struct thr_pool *pool)
{
	struct thr_space *space = &pool->space;
	struct rb_node *node;

	while ((node = rb_first(&space->zones))) {
		struct thr_zone *zone = rb_entry(node, struct thr_zone, node);
		u64 address = zone->number << THR_ZONE_SHIFT;
		u64 *cursor = &thr_device_at(pool, address)->cursor[THR_USE_METADATA];

		/* Metadata takes the lowest hole, so that it does not break up whole zones. */
		*cursor = min(*cursor, thr_address_block(address) >> THR_ZONE_SHIFT);
		rb_erase(node, &space->zones);
		zone_free(space, zone);
	}
	INIT_LIST_HEAD(&space->dirty);
	space->nr_zones = 0;
	space->nr_dirty = 0;
	space->spares_taken = 0;
}

void thr_space_reset(struct thr_pool *pool)
{
	unsigned int i;

	forget_zones(pool);
	pool->tree.root = (struct thr_pointer){};
	pool->counters[THR_TREE_BLOCKS] = 0;
	for (i = 0; i < THR_MAX_DEVICES; i++) {
		struct thr_device *device = &pool->space.devices[i];

		device->used_blocks = 0;
		device->free_units = (device->blocks - device->first) >> ilog2(pool->space.unit);
	}
}

/* Saving a mask may move a node and so change another, but each node moves once. */
static int save_zones(struct thr_pool *pool, unsigned long keep)
{
	struct thr_space *space = &pool->space;
	int r = 0;

	while (!r && space->nr_dirty > keep) {
		struct thr_zone *zone = list_first_entry(&space->dirty, struct thr_zone, dirty);

		list_del_init(&zone->dirty);
		space->nr_dirty--;
		r = zone_save(pool, zone->number, zone->used);
	}
	return r;
}

int thr_space_save_ahead(struct thr_pool *pool)
{
	return thr_pool_fail(pool, save_zones(pool, MAX_DIRTY_ZONES), "saving free space");
}

int thr_space_save(struct thr_pool *pool)
{
	struct thr_key key = thr_key(THR_KEY_FULL + 1, 0, 0, 0);
	int r;

	/* A tree that records nothing but its own nodes can go. */
	r = thr_tree_next_until(pool, &key, THR_KEY_TYPES, NULL, 0);
	if (r == -ENOENT &&
	    thr_space_used(pool) == pool->counters[THR_TREE_BLOCKS] << THR_BLOCK_SHIFT)
		thr_space_reset(pool);
	return save_zones(pool, 0);
}

void thr_space_committed(struct thr_pool *pool)
{
	unsigned int i;

	forget_zones(pool);
	for (i = 0; i < THR_MAX_DEVICES; i++)
		pool->space.devices[i].ready_units = pool->space.devices[i].free_units;
	pool->tree.committed = pool->tree.root;
	pool->space.fresh_blocks = 0;
	pool->space.freed_blocks = 0;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * Finds nodes to which no pointer is left, by their headers. Free space is full
 * of old and unfinished versions that look just as good. What tells a checkpoint's
 * tree from those is that it balances: its masks record as used exactly the
 * blocks that it consists of and refers to.
 */

#include "salvage.h"

struct seen_node {
	struct thr_pointer pointer;
	unsigned int level;
	struct thr_key first, last;
	struct thr_pointer first_child;
};

struct scan {
	struct thr_salvage *salvage;
	DECLARE_ARRAY(nodes, struct seen_node);	/* newest first */
	u64 newest;				/* generation of any block */
	u64 journal;				/* that of the newest journal, or 0 */
	unsigned int home;			/* which has it */
	u64 journal_ends[THR_MAX_DEVICES];	/* past the last block of one */
};

static void see_node(struct scan *scan, const struct thr_disk_node *node, struct thr_pointer at)
{
	struct thr_record first = thr_node_record(node, 0);
	struct seen_node *seen = array_add(scan->nodes);

	seen->pointer = at;
	seen->level = le16_to_cpu(node->level);
	seen->first = first.key;
	seen->last = thr_node_record(node, le16_to_cpu(node->count) - 1).key;
	if (seen->level)
		seen->first_child = thr_pointer_load(first.value);
}

static void see_block(struct scan *scan, const union thr_any_block *block, u64 address)
{
	struct thr_pointer at = { address, le64_to_cpu(block->header.generation) };
	enum thr_kind kind = le32_to_cpu(block->header.kind);
	unsigned int device = thr_address_device(address);
	struct thr_pool *pool = scan->salvage->pool;

	if (at.generation >= THR_MAX_ID - 2 || thr_block_fault(block, pool->uuid, kind, address))
		return;
	raise_to(&scan->newest, at.generation);
	if (kind == THR_KIND_NODE && !thr_node_fault(block) && thr_space_contains(pool, address, 1))
		see_node(scan, &block->node, at);
	if (kind != THR_KIND_JOURNAL ||
	    thr_address_block(address) >= THR_JOURNAL_START + THR_MAX_JOURNAL_BLOCKS)
		return;
	scan->journal_ends[device] = thr_address_block(address) + 1;
	if (at.generation > scan->journal) {
		scan->journal = at.generation;
		scan->home = device;
	}
}

static void scan_zone(struct scan *scan, struct thr_disk *disk, u64 address,
		      union thr_any_block *blocks)
{
	u64 sector = thr_address_sector(address);
	bool whole = !thr_disk_io(THR_READ, disk, sector, THR_ZONE_BLOCKS << THR_BLOCK_SHIFT,
				  blocks);
	unsigned int i;

	for (i = 0; i < THR_ZONE_BLOCKS; i++, sector += THR_BLOCK_SECTORS)
		if (whole || !thr_disk_io(THR_READ, disk, sector, THR_BLOCK_SECTORS, &blocks[i]))
			see_block(scan, &blocks[i], address + i);
}

static int by_age(const void *one, const void *other)
{
	const struct thr_pointer *a = one, *b = other;

	return thr_order(b->generation, a->generation) ?: thr_order(a->address, b->address);
}

static void scan_devices(struct scan *scan)
{
	union thr_any_block *blocks = thr_zalloc(THR_ZONE_BLOCKS * sizeof(*blocks));
	struct thr_repair *repair = scan->salvage->repair;
	struct thr_pool *pool = scan->salvage->pool;
	unsigned int i;

	for (i = 0; i < pool->space.end; i++) {
		const struct thr_device *device = &pool->space.devices[i];
		u64 block;

		if (!device->disk || device->flags & THR_DEVICE_COLD)
			continue;
		for (block = THR_JOURNAL_START; block < device->blocks; block += THR_ZONE_BLOCKS) {
			scan_zone(scan, device->disk, thr_address(i, block), blocks);
			if (repair->progress)
				repair->progress(block << THR_BLOCK_SHIFT,
						 device->blocks << THR_BLOCK_SHIFT);
		}
	}
	array_sort(scan->nodes, by_age);
	free(blocks);
}

static bool balances(const struct remains *remains)
{
	struct thr_blocks used = {}, owned = {};
	bool same;

	remains_used(remains, &used);
	remains_owned(remains, &owned);
	thr_blocks_merge(&owned, &remains->nodes, NULL);
	same = thr_blocks_within(&used, &owned) && thr_blocks_within(&owned, &used);
	thr_blocks_empty(&used);
	thr_blocks_empty(&owned);
	return same;
}

/* A root leads to the masks first. */
static bool may_be_root(struct scan *scan, const struct seen_node *node)
{
	unsigned int height;

	for (height = node->level; node && height; height--)
		node = array_find(scan->nodes, &node->first_child, by_age);
	return node && !node->level && thr_key_type(node->first) == THR_KEY_ZONE;
}

/*
 * The journal makes up for one checkpoint at most. An older tree than that lacks
 * captures, however whole it is.
 */
static const struct seen_node *find_root(struct scan *scan)
{
	struct remains *remains = &scan->salvage->remains;
	const struct seen_node *node;
	u64 oldest = 0;

	array_for_each(node, scan->nodes) {
		if (node->pointer.generation < oldest)
			break;
		if (node->pointer.generation < scan->journal)
			oldest = node->pointer.generation;
		if (!may_be_root(scan, node))
			continue;
		remains_read(remains, scan->salvage->pool, node->pointer);
		if (!remains->lost.count && balances(remains))
			return node;
		remains_free(remains);
	}
	return NULL;
}

static int find_missing(struct scan *scan, const struct seen_node *root)
{
	struct thr_pool *pool = scan->salvage->pool;
	const struct thr_record *record;

	if (!scan->journal)
		return thr_refuse(pool, -ENODEV, "none of these devices has the pool's journal");
	if (!root && scan->nodes.count)
		return thr_refuse(pool, -ENODEV,
				  "these devices hold no whole tree that is recent enough");

	records_for_each(record, &scan->salvage->remains, THR_KEY_ZONE) {
		unsigned int index = thr_address_device(record->key.major << THR_ZONE_SHIFT);

		if (index < THR_MAX_DEVICES && !pool->space.devices[index].serial)
			scan->salvage->repair->forgotten |= BIT(index);
	}
	if (!scan->salvage->repair->forgotten)
		return 0;
	return thr_refuse(pool, -ENODEV, "device %d of the pool is missing",
			  fls64(scan->salvage->repair->forgotten) - 1);
}

/* Where a descriptor is lost, the journal is as long as it is seen to be. */
static void size_journals(struct scan *scan)
{
	struct thr_pool *pool = scan->salvage->pool;
	unsigned int i;

	for (i = 0; i < pool->space.end; i++)
		if (scan->journal_ends[i])
			raise_to(&pool->space.devices[i].first,
				 min(round_up(scan->journal_ends[i], THR_ZONE_BLOCKS),
				     pool->space.devices[i].blocks - THR_ZONE_BLOCKS));
}

int scan_for_root(struct thr_salvage *salvage)
{
	const struct thr_disk_super *stray = &salvage->old.survey.super.super;
	struct thr_repair *repair = salvage->repair;
	struct scan scan = { .salvage = salvage };
	struct thr_pool *pool = salvage->pool;
	const struct seen_node *root;
	const struct seen_node *node;
	u64 generation;
	int r;

	scan_devices(&scan);
	size_journals(&scan);
	/* A copy that was left behind says where the journal went. */
	if (stray->header.generation && le32_to_cpu(stray->home) != scan.home)
		scan.journal = 0;
	pool->generation = max(scan.newest, le64_to_cpu(stray->header.generation)) + 1;
	root = find_root(&scan);
	r = find_missing(&scan, root);

	generation = root ? root->pointer.generation : 0;
	salvage->journal_generation = generation < scan.journal ? scan.journal : pool->generation;
	if (scan.journal)
		pool->journal.home = scan.home;
	repair->no_tree = (!root && scan.nodes.count) || !scan.journal;

	/* They are the evidence against older trees, should this repair be cut short. */
	array_for_each(node, scan.nodes) {
		if (node->pointer.generation <= generation)
			break;
		thr_blocks_add(&salvage->busy, node->pointer.address, 1);
		repair->volume_may_lose = true;
	}
	free(scan.nodes.at);
	return repair->forget_missing ? 0 : r;
}

static bool is_orphan(struct scan *scan, const struct seen_node *node)
{
	const struct remains *remains = &scan->salvage->remains;

	return node->pointer.generation <= scan->salvage->pool->tree.root.generation &&
	       !thr_blocks_any(&remains->nodes, node->pointer.address, 1) &&
	       (node->level || remains_lack(remains, node->first, node->last));
}

/*
 * Reads the tree with its orphans, and counts the leaves among those. Of leaves
 * that share keys it takes the newest, from the blocks that are @used and not
 * @owned. With a NULL @used it takes only leaves of masks.
 */
static u64 adopt(struct scan *scan, struct remains *trial, const struct thr_blocks *used,
		 const struct thr_blocks *owned)
{
	struct thr_pool *pool = scan->salvage->pool;
	const struct seen_node *node;
	struct remains taken = {};
	union thr_any_block block;
	u64 leaves;

	remains_read(trial, pool, pool->tree.root);
	array_for_each(node, scan->nodes) {
		u64 address = node->pointer.address;

		if (!is_orphan(scan, node) || thr_blocks_any(owned, address, 1) ||
		    (used ? !thr_blocks_any(used, address, 1) :
			    node->level || thr_key_type(node->first) != THR_KEY_ZONE))
			continue;
		if (node->level) {
			thr_blocks_add(&trial->nodes, address, 1);
		} else if (!remains_lack(&taken, node->first, node->last) &&
			   !thr_walk_read(&trial->walk, node->pointer, THR_KIND_NODE, &block)) {
			remains_add_leaf(trial, &block.node);
			*array_add(taken.lost) = (struct thr_range){
				node->first,
				{ node->last.head, node->last.major, node->last.minor + 1 }
			};
		}
	}
	leaves = taken.lost.count;
	remains_sort(trial);
	remains_free(&taken);
	return leaves;
}

void scan_for_orphans(struct thr_salvage *salvage)
{
	struct thr_blocks used = {}, owned = {};
	struct scan scan = { .salvage = salvage };
	struct remains trial;
	u64 leaves;

	/* The masks say which leaves count, and those say which are only stale data. */
	scan_devices(&scan);
	adopt(&scan, &trial, NULL, &owned);
	remains_used(&trial, &used);
	remains_free(&trial);
	adopt(&scan, &trial, &used, &owned);
	remains_owned(&trial, &owned);
	remains_free(&trial);
	leaves = adopt(&scan, &trial, &used, &owned);

	if (leaves && trial.lost.count == trial.inner_lost && balances(&trial)) {
		salvage->repair->adopted_nodes = leaves;
		trial.lost.count = 0;
		swap(trial, salvage->remains);
	}
	remains_free(&trial);
	thr_blocks_empty(&used);
	thr_blocks_empty(&owned);
	free(scan.nodes.at);
}

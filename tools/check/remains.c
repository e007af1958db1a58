// SPDX-License-Identifier: GPL-2.0-only
/*
 * The records of a tree that can be read, and the ranges of keys that cannot.
 */

#include "salvage.h"

static struct remains *remains_of(struct thr_walk *walk)
{
	return container_of(walk, struct remains, walk);
}

static void keep_node(struct thr_walk *walk, u64 address)
{
	if (thr_space_contains(walk->pool, address, 1))
		thr_blocks_add(&remains_of(walk)->nodes, address, 1);
}

static void keep_record(struct thr_walk *walk, const struct thr_record *record)
{
	struct remains *remains = remains_of(walk);
	struct thr_record copy = *record;

	if (!thr_record_fits(record)) {
		remains_lose(remains, record->key);
		return;
	}
	copy.value = copy.size ? memcpy(thr_zalloc(copy.size), record->value, copy.size) : NULL;
	*array_add(remains->records) = copy;
}

static void keep_lost(struct thr_walk *walk, u64 address, unsigned int level,
		      struct thr_range range, const char *why)
{
	struct remains *remains = remains_of(walk);

	*array_add(remains->lost) = range;
	remains->lost_nodes++;
	remains->inner_lost += !!level;
}

void remains_read(struct remains *remains, struct thr_pool *pool, struct thr_pointer root)
{
	*remains = (struct remains){ .walk = { pool, true, keep_node, keep_record, keep_lost } };
	thr_walk_tree(&remains->walk, root);
}

void remains_free(struct remains *remains)
{
	const struct thr_record *record;

	array_for_each(record, remains->records)
		free((void *)record->value);
	free(remains->records.at);
	free(remains->lost.at);
	thr_blocks_empty(&remains->nodes);
	*remains = (struct remains){ .walk = remains->walk };
}

void remains_add_leaf(struct remains *remains, const struct thr_disk_node *leaf)
{
	unsigned int i;

	keep_node(&remains->walk, le64_to_cpu(leaf->header.address));
	for (i = 0; i < le16_to_cpu(leaf->count); i++) {
		struct thr_record record = thr_node_record(leaf, i);

		keep_record(&remains->walk, &record);
	}
}

static int by_key(const void *one, const void *other)
{
	return thr_key_order(*(const struct thr_key *)one, *(const struct thr_key *)other);
}

void remains_sort(struct remains *remains)
{
	array_sort(remains->records, by_key);
}

void remains_lose(struct remains *remains, struct thr_key key)
{
	*array_add(remains->lost) = (struct thr_range){
		key, { key.head, key.major, key.minor + 1 }
	};
}

bool remains_lack(const struct remains *remains, struct thr_key first, struct thr_key last)
{
	const struct thr_range *range;

	array_for_each(range, remains->lost)
		if (thr_key_order(range->low, last) <= 0 && thr_key_order(first, range->high) < 0)
			return true;
	return false;
}

bool remains_lack_type(const struct remains *remains, enum thr_key_type type)
{
	return remains_lack(remains, thr_key(type, 0, 0, 0),
			    thr_key(type, BIT_ULL(THR_KEY_TYPE_SHIFT) - 1, U64_MAX, U64_MAX));
}

struct thr_cursor remains_of_type(const struct remains *remains, enum thr_key_type type)
{
	struct thr_key low = thr_key(type, 0, 0, 0), high = thr_key(type + 1, 0, 0, 0);
	size_t first = array_bisect(remains->records, &low, by_key);
	size_t count = array_bisect(remains->records, &high, by_key) - first;

	return (struct thr_cursor){ count ? &remains->records.at[first] : NULL, count,
				    sizeof(struct thr_record) };
}

void remains_used(const struct remains *remains, struct thr_blocks *used)
{
	const struct thr_record *record;

	records_for_each(record, remains, THR_KEY_ZONE) {
		u64 zone = record->key.major;

		if (!(zone >> (64 - THR_ZONE_SHIFT)) &&
		    thr_space_contains(remains->walk.pool, zone << THR_ZONE_SHIFT, 1))
			thr_mask_load(thr_blocks_edit(used, zone), record->value);
	}
}

static void own(const struct remains *remains, struct thr_blocks *owned, u64 address, u64 blocks)
{
	if (blocks <= THR_ZONE_BLOCKS && thr_space_contains(remains->walk.pool, address, blocks))
		thr_blocks_add(owned, address, blocks);
}

void remains_owned(const struct remains *remains, struct thr_blocks *owned)
{
	const struct thr_record *record;

	records_for_each(record, remains, THR_KEY_GARBAGE)
		if (thr_key_first(record->key) == THR_GARBAGE_EXTENT)
			own(remains, owned, record->key.major, record->key.minor);
	records_for_each(record, remains, THR_KEY_SEGMENT) {
		const struct thr_disk_segment *segment = record->value;

		own(remains, owned, le64_to_cpu(segment->start), le16_to_cpu(segment->blocks));
	}
	records_for_each(record, remains, THR_KEY_FENCE)
		own(remains, owned, thr_pointer_load(record->value).address, 1);
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The core follows one path at a time and stops at damage. This visits every
 * node, holds its keys against its parent's, and says which keys a bad one hides.
 */

#include "walk.h"

int thr_key_order(struct thr_key one, struct thr_key other)
{
	return thr_order(one.head, other.head) ?: thr_order(one.major, other.major) ?:
	       thr_order(one.minor, other.minor);
}

struct thr_record thr_node_record(const struct thr_disk_node *node, unsigned int i)
{
	const struct thr_disk_item *item = &node->items[i];
	unsigned int start = le16_to_cpu(item->offset);

	return (struct thr_record){
		.key = { le64_to_cpu(item->key[0]), le64_to_cpu(item->key[1]),
			 le64_to_cpu(item->key[2]) },
		.value = (const u8 *)node + start,
		.size = (i ? le16_to_cpu(item[-1].offset) : THR_BLOCK_SIZE) - start,
	};
}

bool thr_record_fits(const struct thr_record *record)
{
	static const unsigned int sizes[THR_KEY_TYPES] = {
		[THR_KEY_ZONE] = sizeof(struct thr_disk_mask),
		[THR_KEY_FULL] = sizeof(struct thr_disk_mask),
		[THR_KEY_SNAPSHOT] = sizeof(struct thr_disk_snapshot),
		[THR_KEY_SEGMENT] = sizeof(struct thr_disk_segment),
		[THR_KEY_OPEN] = sizeof(struct thr_disk_run),
		[THR_KEY_CLOSED] = sizeof(struct thr_disk_run),
		[THR_KEY_SKETCH] = THR_SKETCH_SIZE,
		[THR_KEY_FENCE] = sizeof(struct thr_disk_pointer),
		[THR_KEY_OVERLAY] = sizeof(struct thr_disk_overlay),
		[THR_KEY_DOUBT] = sizeof(struct thr_disk_doubt),
		[THR_KEY_UNSEALED] = sizeof(__le64),
		[THR_KEY_SEALS] = sizeof(struct thr_disk_page),
	};
	const struct thr_disk_rows *rows = record->value;
	enum thr_key_type type = thr_key_type(record->key);

	if (type == THR_KEY_SLOTS || type == THR_KEY_WINDOW)
		return thr_rows_valid(rows, record->size) &&
		       le16_to_cpu(rows->count) <= THR_PART_ROWS;
	if (type == THR_KEY_PACKING)
		return record->size <= THR_SLOTS * sizeof(__le32);
	return type && type < THR_KEY_TYPES && record->size == sizes[type];
}

bool thr_block_mend(union thr_any_block *block)
{
	u64 magic = le64_to_cpu(block->header.magic) ^ THR_MAGIC, wrong;
	__le64 csum = block->header.csum;
	u8 *bytes = (u8 *)block;
	unsigned int bit;

	if (magic && !is_power_of_2(magic))
		return false;
	thr_block_seal(block);
	wrong = le64_to_cpu(block->header.csum ^ csum);
	if (magic ? !wrong : is_power_of_2(wrong)) {
		block->header.magic = cpu_to_le64(THR_MAGIC);
		return true;
	}

	for (bit = 8 * offsetof(struct thr_disk_header, uuid);
	     wrong && !magic && bit < 8 * THR_BLOCK_SIZE; bit++) {
		bytes[bit / 8] ^= BIT(bit % 8);
		thr_block_seal(block);
		if (block->header.csum == csum)
			return true;
		bytes[bit / 8] ^= BIT(bit % 8);
	}
	block->header.csum = csum;
	return false;
}

const char *thr_walk_read(struct thr_walk *walk, struct thr_pointer pointer, enum thr_kind kind,
			  union thr_any_block *block)
{
	struct thr_pool *pool = walk->pool;
	struct thr_disk *disk;
	const char *fault;

	if (!thr_space_is_fast(pool, pointer.address, 1))
		return "not on a fast device of the pool";
	disk = thr_device_at(pool, pointer.address)->disk;
	if (thr_disk_io(THR_READ, disk, thr_address_sector(pointer.address), THR_BLOCK_SECTORS,
			block))
		return "cannot be read";

	fault = thr_block_fault(block, pool->uuid, kind, pointer.address);
	if (fault && walk->mend && thr_block_mend(block)) {
		fault = thr_block_fault(block, pool->uuid, kind, pointer.address);
		walk->mended += !fault;
	}
	if (fault)
		return fault;
	if (le64_to_cpu(block->header.generation) != pointer.generation)
		return "not the version that was written last";
	if (pointer.generation >= pool->generation)
		return "newer than the superblock";
	if (kind == THR_KIND_NODE)
		return thr_node_fault(block);
	return thr_rows_valid(thr_run_rows(block), THR_PAYLOAD_SIZE) ? NULL : "malformed entries";
}

static const char *place_fault(const struct thr_disk_node *node, unsigned int level,
			       struct thr_range range)
{
	unsigned int first = !!node->level, count = le16_to_cpu(node->count);

	if (level != THR_MAX_HEIGHT && level != le16_to_cpu(node->level))
		return "on the wrong level";
	if (first < count && (thr_key_order(thr_node_record(node, first).key, range.low) < 0 ||
			      thr_key_order(thr_node_record(node, count - 1).key, range.high) >= 0))
		return "keys that its parent does not lead to";
	return NULL;
}

static void walk_node(struct thr_walk *walk, struct thr_pointer pointer, unsigned int level,
		      struct thr_range range)
{
	union thr_any_block block = {};
	const struct thr_disk_node *node = &block.node;
	unsigned int count, i;
	const char *fault;

	walk->node(walk, pointer.address);
	fault = thr_walk_read(walk, pointer, THR_KIND_NODE, &block) ?:
		place_fault(node, level, range);
	if (fault) {
		walk->lost(walk, pointer.address, level, range, fault);
		return;
	}

	level = le16_to_cpu(node->level);
	count = le16_to_cpu(node->count);
	for (i = 0; i < count; i++) {
		struct thr_record record = thr_node_record(node, i);
		struct thr_range below = {
			i ? record.key : range.low,
			i + 1 < count ? thr_node_record(node, i + 1).key : range.high,
		};

		if (level)
			walk_node(walk, thr_pointer_load(record.value), level - 1, below);
		else
			walk->record(walk, &record);
	}
}

void thr_walk_tree(struct thr_walk *walk, struct thr_pointer root)
{
	if (root.address)
		walk_node(walk, root, THR_MAX_HEIGHT, (struct thr_range){ .high = THR_KEY_END });
}

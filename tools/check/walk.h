/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Reads the tree from the disks, past the cache, and goes on after damage.
 */
#ifndef THRESHER_CHECK_WALK_H
#define THRESHER_CHECK_WALK_H

#include "sets.h"

#define THR_KEY_END ((struct thr_key){ U64_MAX, U64_MAX, U64_MAX })

union thr_any_block {
	struct thr_disk_header header;
	struct thr_disk_descriptor descriptor;
	struct thr_disk_super super;
	struct thr_disk_journal journal;
	struct thr_disk_node node;
	u64 words[THR_BLOCK_SIZE / sizeof(u64)];
};

/* The keys from @low to before @high. */
struct thr_range {
	struct thr_key low, high;
};

struct thr_record {
	struct thr_key key;
	const void *value;
	unsigned int size;
};

struct thr_walk {
	struct thr_pool *pool;
	bool mend;		/* read through a flipped bit */
	/* For each pointer, before it is followed. */
	void (*node)(struct thr_walk *walk, u64 address);
	/* In the order of their keys. */
	void (*record)(struct thr_walk *walk, const struct thr_record *record);
	/* @level is the node's, or THR_MAX_HEIGHT for the root. */
	void (*lost)(struct thr_walk *walk, u64 address, unsigned int level,
		     struct thr_range range, const char *why);
	u64 mended;		/* blocks */
};

int thr_key_order(struct thr_key one, struct thr_key other);
struct thr_record thr_node_record(const struct thr_disk_node *node, unsigned int i);
/* Does a value have the size that its type asks for? */
bool thr_record_fits(const struct thr_record *record);

/* Makes a block match its checksum, if flipping one bit does. */
bool thr_block_mend(union thr_any_block *block);
/* Returns what is wrong with a node or a block of a run, or NULL. */
const char *thr_walk_read(struct thr_walk *walk, struct thr_pointer pointer, enum thr_kind kind,
			  union thr_any_block *block);
void thr_walk_tree(struct thr_walk *walk, struct thr_pointer root);

/* What a record of an overlay names. The overlay's id takes the place of the span. */
static inline struct thr_entry thr_overlay_entry(struct thr_key key,
						 const struct thr_disk_overlay *disk)
{
	return (struct thr_entry){
		.chunk = key.major,
		.span = thr_key_first(key),
		.location = le64_to_cpu(disk->location),
		.csum = le64_to_cpu(disk->csum),
	};
}

/* Those of its flags that a snapshot can have. */
static inline unsigned int thr_possible_flags(const struct thr_snapshot *snapshot)
{
	unsigned int flags = THR_SNAPSHOT_HELD | THR_SNAPSHOT_HIDDEN | THR_SNAPSHOT_LAZY;

	if (snapshot->flags & THR_SNAPSHOT_HELD)
		flags |= THR_SNAPSHOT_YIELDS;
	return snapshot->flags & flags;
}

static inline const struct thr_disk_rows *thr_run_rows(const union thr_any_block *block)
{
	return (const void *)(&block->header + 1);
}

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Entries, and their packed form on disk. Only the calls that take a pool may
 * sleep; they need pool->lock.
 */
#ifndef DM_THRESHER_ROWS_H
#define DM_THRESHER_ROWS_H

#include "tree.h"

/*
 * A chunk's content up to @span. It serves the snapshots after the chunk's
 * previous entry, which a capture knows only roughly: surely those from
 * @keeper to @span, and surely none up to @floor.
 *
 * Redirects and overlay writes use the same record without those two, and the
 * latter keep their overlay in @span.
 */
struct thr_entry {
	union {
		struct {
			u64 chunk;
			u64 span;
			u64 floor;
			u64 keeper;
			u64 location;
			u64 csum;
		};
		u64 column[THR_COLUMNS];
	};
};

/* Tracks how large a growing set of entries will be when packed. */
struct thr_packer {
	struct thr_entry low, high;
	unsigned int count;
};

/* Counts @entry in, unless the set would then take more than @size bytes. */
bool thr_packer_add(struct thr_packer *packer, const struct thr_entry *entry, size_t size);
/* Packs the entries that were counted in, and returns their size. */
size_t thr_rows_pack(const struct thr_packer *packer, const struct thr_entry *entries,
		     struct thr_disk_rows *rows);
bool thr_rows_valid(const struct thr_disk_rows *rows, size_t size);
/* Unpacks the first @columns columns of a row. */
void thr_rows_get(const struct thr_disk_rows *rows, unsigned int row, unsigned int columns,
		  struct thr_entry *entry);

/* A few entries under one key of the tree. An empty part is not stored. */
struct thr_part {
	struct thr_entry entries[THR_PART_ROWS];
	unsigned int count;
};

int thr_part_read(struct thr_pool *pool, struct thr_key key, struct thr_part *part);
int thr_part_write(struct thr_pool *pool, struct thr_key key, const struct thr_part *part);

#endif

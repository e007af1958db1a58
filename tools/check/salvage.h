/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The inside of a repair. What can be read of the tree and the journal becomes a
 * model in memory, and the core writes a new tree and index from that.
 */
#ifndef THRESHER_CHECK_SALVAGE_H
#define THRESHER_CHECK_SALVAGE_H

#include "repair.h"

#define THR_PARTS (THR_SLOTS / THR_PART_ROWS)

/* What can be read of one tree. */
struct remains {
	struct thr_walk walk;
	DECLARE_ARRAY(records, struct thr_record);	/* sorted; they own their values */
	DECLARE_ARRAY(lost, struct thr_range);
	struct thr_blocks nodes;
	u64 lost_nodes;
	u64 inner_lost;				/* of those, the ones that may have had children */
};

struct salvaged {
	struct thr_segment segment;
	struct rb_node node;
	bool recorded;			/* its mask of live slots is known */
	bool adrift;			/* the place of its data is not */
	struct thr_mask listed;		/* the slots whose entries are known */
	struct thr_mask unflushed;	/* new data, which a crash may have lost */
	const struct thr_disk_rows *parts[THR_PARTS];
	DECLARE_ARRAY(extra, struct thr_entry);	/* from the index and the journal */
	const struct thr_record *packing;
	DECLARE_ARRAY(rescued, struct place);	/* to be copied, in the order of the stored slots */
};

struct place {
	struct thr_disk *disk;		/* NULL if there is none */
	u64 sector;
	unsigned int sectors;		/* fewer than a chunk at the master's end */
};

struct salvaged_op {
	struct thr_disk_op_snapshot op;
	u64 last_segment, captured;	/* the counters back then */
};

struct thr_salvage {
	struct thr_repair *repair;
	struct thr_offline old;		/* its drafts take the repair */
	struct thr_pool *pool;		/* old.pool, which is never opened */
	struct thr_disks disks;		/* as given */
	struct thr_disks drafts;	/* of those */
	void *chunk;			/* scratch */

	struct remains remains;
	u64 journal_generation;
	struct thr_blocks busy;		/* what the old state uses, or may */
	struct thr_blocks suspect;	/* where lost chunks are likely to be */
	bool search_all;		/* they may be elsewhere too */

	DECLARE_ARRAY(snapshots, struct thr_snapshot);
	struct rb_root segments;
	DECLARE_ARRAY(ops, struct salvaged_op);	/* all but entries, segments and retiring */
	DECLARE_ARRAY(bad_journal, u64);	/* blocks to be written anew */
	bool gap_is_evident;			/* one at its start, even once they have been */

	u64 last_snapshot;		/* that the journal knows of */
	u64 doomed_up_to;		/* these snapshots may need an entry that is lost */
	u64 doomed_after;		/* and these a restore that cannot go on; or 0 */
	u64 tainted_up_to;		/* and these a lost record of a changed master or a hole */
	u64 lost_redirects;		/* the location that they were up to, or 0 */
	bool lost_overlays;
};

#define records_for_each(record, remains, type)					\
	for (struct thr_cursor cursor_ = remains_of_type(remains, type);	\
	     ((record) = thr_cursor_next(&cursor_));)

#define segments_for_each(own, salvage)						\
	for (struct salvaged *at_ = salvaged_from(salvage, 0); ((own) = at_);	\
	     at_ = salvaged_next(at_))

/* remains.c */
void remains_read(struct remains *remains, struct thr_pool *pool, struct thr_pointer root);
void remains_free(struct remains *remains);
void remains_add_leaf(struct remains *remains, const struct thr_disk_node *leaf);
void remains_sort(struct remains *remains);
void remains_lose(struct remains *remains, struct thr_key key);
/* Could a key from @first to @last have been lost? */
bool remains_lack(const struct remains *remains, struct thr_key first, struct thr_key last);
bool remains_lack_type(const struct remains *remains, enum thr_key_type type);
struct thr_cursor remains_of_type(const struct remains *remains, enum thr_key_type type);
/* These add the blocks that its masks record as used, and those that its records own. */
void remains_used(const struct remains *remains, struct thr_blocks *used);
void remains_owned(const struct remains *remains, struct thr_blocks *owned);

/* scan.c: both read the whole of the devices. */
int scan_for_root(struct thr_salvage *salvage);
void scan_for_orphans(struct thr_salvage *salvage);

/* model.c */
struct salvaged *salvaged_find(struct thr_salvage *salvage, u64 id);
/* The first that is not before @id, in the order of the tree. */
struct salvaged *salvaged_from(struct thr_salvage *salvage, u64 id);
struct salvaged *salvaged_next(struct salvaged *own);
/* Adds it if need be, as adrift. */
struct salvaged *salvaged_get(struct thr_salvage *salvage, u64 id);
/* Makes a slot live, and notes its entry unless that is known. */
void salvaged_add(struct salvaged *own, const struct thr_entry *entry);
/* Fills in the listed ones of THR_SLOTS entries. */
void salvaged_list(const struct salvaged *own, struct thr_entry *entries);
void salvaged_cast_off(struct thr_salvage *salvage, struct salvaged *own);
void model_load(struct thr_salvage *salvage);
void model_free(struct thr_salvage *salvage);

/* snapshots.c */
void snapshots_load(struct thr_salvage *salvage);
/* Of those at or before @span, or 0. */
u64 snapshots_newest(struct thr_salvage *salvage, u64 span);

/* losses.c */
void losses_assess(struct thr_salvage *salvage);

/* journal.c */
int journal_follow(struct thr_salvage *salvage);

/* rescue.c */
/* These two read into salvage->chunk. */
bool place_read(struct thr_salvage *salvage, struct place place);
bool place_holds(struct thr_salvage *salvage, struct place place, u64 csum);
struct place place_in_master(struct thr_salvage *salvage, u64 chunk);
void rescue_chunks(struct thr_salvage *salvage);

/* seals.c */
void seals_assess(struct thr_salvage *salvage);
/* The snapshots, the index and the pending work must be in the new tree. */
int seals_write(struct thr_salvage *salvage);
/* If the record is a page of @table, moves its seals before chunk @end out of the remains. */
bool seals_take_page(struct thr_salvage *salvage, struct thr_record *record, u64 table, u64 end,
		     __le32 *seals);

/* holes.c */
bool holes_is_record(struct thr_salvage *salvage, const struct thr_record *record);
/* In this order: those of the tree, each THR_OP_HOLE before it is applied, and the cost. */
int holes_write(struct thr_salvage *salvage, u64 counted);
void holes_foresee(struct thr_salvage *salvage, const struct thr_disk_op *op);
void holes_settle(struct thr_salvage *salvage);

/* table.c: @table is the old number of the current one, or 0. */
int table_write(struct thr_salvage *salvage, u64 table);

/* rebuild.c */
int rebuild_pool(struct thr_salvage *salvage);

static inline void raise_to(u64 *value, u64 least)
{
	*value = max(*value, least);
}

#endif

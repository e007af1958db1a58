/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The journal, and recovery from it. Every call may sleep and needs
 * pool->commit_lock.
 */
#ifndef DM_THRESHER_JOURNAL_H
#define DM_THRESHER_JOURNAL_H

#include "rows.h"

struct thr_journal {
	void *record;			/* being filled */
	unsigned int blocks;		/* begun in it */
	unsigned int position;		/* where it will go */
	unsigned int home;		/* its device, which has the superblocks too */
	unsigned int size;		/* of the journal, in blocks */
	unsigned long unflushed;	/* devices written since their last flush */
	bool unsealed;			/* no record vouches for the last one */
	bool has_unknown_work;		/* for the master, which a failure kept from memory */
	unsigned int owed_blocks;	/* the record's acknowledged part, while it owes a flush */
	__le16 owed_bytes;		/* in the last of those */
	unsigned long dropped;		/* the regions in which recovery missed data */
	/* These two are read without a lock. */
	bool owes_flush;		/* for acknowledged writes */
	bool owes_volume;		/* for those to the volume */
	struct thr_extent flushes[THR_MAX_DEVICES];
};

static inline size_t thr_op_size(enum thr_op_type type)
{
	if (type == THR_OP_SNAPSHOT)
		return sizeof(struct thr_disk_op_snapshot);
	if (type == THR_OP_WITNESS)
		return sizeof(struct thr_disk_op_witness);
	return sizeof(struct thr_disk_op);
}

/* The caller supplies the rest of one that is longer. */
static inline struct thr_disk_op thr_op(enum thr_op_type type, u64 first, u64 second)
{
	return (struct thr_disk_op){
		.type = type,
		.size = cpu_to_le16(thr_op_size(type)),
		.arg = { cpu_to_le64(first), cpu_to_le64(second) },
	};
}

static inline bool thr_op_is_for_witness(const struct thr_disk_op *op)
{
	return op->type >= THR_OP_WITNESS && op->type <= THR_OP_DISARM;
}

static inline u64 thr_op_arg(const struct thr_disk_op *op, unsigned int index)
{
	return le64_to_cpu(op->arg[index]);
}

static inline void thr_journal_owes_nothing(struct thr_journal *journal)
{
	WRITE_ONCE(journal->owes_flush, false);
	WRITE_ONCE(journal->owes_volume, false);
}

/* These need pool->lock too, and drop it while they wait for the journal. */

/* Makes room in the record for @ops operations. */
int thr_journal_prepare(struct thr_pool *pool, unsigned int ops);
void thr_journal_add(struct thr_pool *pool, const struct thr_disk_op *op);
/* Writes data that the record describes, and leaves both to a later commit. */
int thr_journal_defer(struct thr_pool *pool, struct thr_extent *extents, unsigned int count,
		      bool for_volume);
/*
 * Writes the record along with the data in @extents, which has room for one
 * more, and flushes each device that was written.
 */
int thr_journal_commit(struct thr_pool *pool, struct thr_extent *extents, unsigned int count);
/* Makes all that was added durable. */
int thr_journal_sync(struct thr_pool *pool);
/* The same, and vouches for it with an empty record. */
int thr_journal_seal(struct thr_pool *pool);
/* Writes a record, be it an empty one. */
int thr_journal_touch(struct thr_pool *pool);
/*
 * For a failed pool: leaves what was acknowledged, and no more, as the journal's last
 * record on @home. Recovery then finds out how much of its data has survived.
 */
int thr_journal_mend(struct thr_pool *pool, struct thr_disk *home);
/* Makes @op durable, then follows it. */
int thr_journal_perform(struct thr_pool *pool, const struct thr_disk_op *op);

/* Follows an operation other than THR_OP_SEGMENT and THR_OP_APPEND. */
int thr_op_apply(struct thr_pool *pool, const struct thr_disk_op *op);
/* Makes an entry that has been appended and written known to readers. */
int thr_entry_publish(struct thr_pool *pool, unsigned int region, const struct thr_entry *entry);
/*
 * Recovery, which looks harder for damage unless @clean. The preview follows only
 * the witnesses and writes nothing. It returns 1 if the master may lack something
 * that the journal has. The replay follows the rest.
 */
int thr_journal_preview(struct thr_pool *pool, bool clean);
int thr_journal_replay(struct thr_pool *pool, bool clean);

#endif

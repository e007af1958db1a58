/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The inside of thr_check(). One walk of the tree notes what is there, and each
 * audit then holds its part of that against the rest, under pool->lock.
 */
#ifndef THRESHER_CHECK_AUDIT_H
#define THRESHER_CHECK_AUDIT_H

#include "check.h"
#include "walk.h"

struct audited_segment {
	u64 id;
	struct thr_mask needed;	/* by a snapshot, or as an overlay's chunk */
	struct thr_mask found;	/* in the index or in an overlay */
	u64 digest;		/* of the needed entries, less those found */
};

struct audit {
	struct thr_walk walk;
	struct thr_pool *pool;
	struct thr_check *check;
	bool tree_is_whole;

	struct thr_blocks recorded;	/* as in use */
	struct thr_blocks owned;	/* by something */
	struct thr_blocks full;		/* here a bit is a zone */
	u64 nodes;
	u64 records[THR_KEY_TYPES];
	u64 expected[THR_KEY_TYPES];

	DECLARE_ARRAY(snapshots, struct thr_snapshot);
	DECLARE_ARRAY(segments, struct audited_segment);
	DECLARE_ARRAY(deleted, u64);
	DECLARE_ARRAY(overlays, u64);	/* that have an owner, or are garbage */
	DECLARE_ARRAY(runs, u64);	/* the same */
	DECLARE_ARRAY(holes, u64);

	DECLARE_ARRAY(tables, u64);	/* of seals, that have records */
	DECLARE_ARRAY(owned_tables, u64);	/* once for each owner */
	struct thr_doubt doubt;		/* the newest */
	u64 unsealed;			/* chunks, by the current table's records */
};

#define fault(owner, ...) ({				\
	struct audit *faulty_ = (owner);		\
							\
	faulty_->check->faults++;			\
	thr_log(faulty_->pool->config.name, __VA_ARGS__); \
})

/* Counts an error of the core, which has logged its cause. Returns whether @r is one. */
bool audit_failed(struct audit *audit, int r);
/* For a record that follows from another: it must be there, and no more of its type. */
void audit_expect(struct audit *audit, struct thr_key key);
void audit_count(struct audit *audit, const char *what, u64 recorded, u64 found);
void audit_bad_chunk(struct audit *audit, const struct thr_entry *entry);

/* audit-space.c */
void audit_mask(struct audit *audit, const struct thr_record *record);
void audit_own(struct audit *audit, u64 address, u64 blocks, const char *owner);
void audit_space(struct audit *audit);

/* audit-segments.c */
void audit_segments(struct audit *audit);
/* Notes that the index or an overlay has an entry. Returns whether its slot is needed. */
bool audit_reference(struct audit *audit, const struct thr_entry *entry);
void audit_unreferenced(struct audit *audit);
void audit_data(struct audit *audit);
/* The newest snapshot that reads an entry, or 0. */
u64 audit_reader(struct audit *audit, const struct thr_entry *entry);

/* audit-seals.c; the first returns whether the record is well formed. */
bool audit_note_seals(struct audit *audit, const struct thr_record *record);
void audit_seals(struct audit *audit);

/* audit-holes.c */
void audit_holes(struct audit *audit);

/* audit-index.c */
void audit_index(struct audit *audit);

#endif

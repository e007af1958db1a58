/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Work that the master is still owed: redirects and restores. Calls need
 * pool->lock and may sleep, unless noted.
 */
#ifndef DM_THRESHER_ROW_H
#define DM_THRESHER_ROW_H

#include "batch.h"

enum thr_mode { THR_MODE_COW, THR_MODE_ROW, THR_MODE_AUTO };

struct thr_redirect {
	struct rb_node node;	/* by chunk, then location */
	struct list_head list;	/* by location, which is by age */
	u64 chunk;
	u64 span;
	struct thr_source source;
	unsigned long dead;	/* superseded ones between it and the one before */
};

/* From @span on, the volume is @source again, apart from later redirects. */
struct thr_restore {
	u64 source;
	u64 span;
	u64 cursor;
	u64 chunks;
};

struct thr_row {
	/* Changed under both pool->lock and pool->map_lock. */
	struct rb_root redirects;
	unsigned long count;
	unsigned int nr_restores;

	/* Under pool->lock. */
	struct list_head log;
	struct thr_restore restores[THR_MAX_RESTORES];	/* oldest first */
	unsigned long promised;		/* redirects in batches in flight */
	unsigned long dead;		/* superseded, in the middle of the log */
	s64 debt;			/* chunks to clean, before a write may pass the limit */
	bool stuck;			/* the cleaner's last step failed */
	u64 restored;			/* how many restores have ended */
	bool blocks_writes;		/* one has had to wait since the cleaner last got on */
	unsigned int draining;		/* callers that wait for a complete master */

	/* Memory for the promised ones. @reserve alone lets any write go once the log is empty. */
	struct list_head spares;
	unsigned long nr_spares;
	struct thr_redirect reserve[THR_BATCH_ITEMS];
};

/* The first redirect of a chunk from @chunk on, or NULL. pool->map_lock is enough. */
struct thr_redirect *thr_redirect_first(struct thr_pool *pool, u64 chunk);
struct thr_redirect *thr_redirect_next(struct thr_redirect *redirect);
/* The newest one of @chunk from before @snapshot, or NULL. */
struct thr_redirect *thr_redirect_find(struct thr_pool *pool, u64 chunk, u64 snapshot);
bool thr_redirect_within(struct thr_pool *pool, u64 first, u64 last);
/* Sets memory aside for so many more than are promised. It never waits for any. */
bool thr_redirects_provide(struct thr_pool *pool, unsigned int count);
int thr_redirect_add(struct thr_pool *pool, const struct thr_entry *entry);
int thr_redirect_retire(struct thr_pool *pool, u64 location);

int thr_restore_begin(struct thr_pool *pool, u64 source, u64 span, u64 chunks);
int thr_restore_advance(struct thr_pool *pool, u64 cursor, u64 chunks);
bool thr_restore_needs(struct thr_pool *pool, u64 snapshot);

void thr_row_init(struct thr_pool *pool);
int thr_row_load(struct thr_pool *pool);
void thr_row_destroy(struct thr_pool *pool);
/* The span of the oldest pending work, or U64_MAX. */
u64 thr_row_oldest(struct thr_pool *pool);
/* The chunks that the master lacks, at most. */
u64 thr_row_backlog(struct thr_pool *pool);

/* dm-thresher-backlog.c; these do not sleep. */

/* In sectors. */
u64 thr_row_limit(struct thr_pool *pool);
/* Do so many more redirects stay within that? */
bool thr_backlog_has_room(struct thr_pool *pool, unsigned int redirects);
/* For a write that would wait for the cleaner: may it go now, and leave a debt? */
bool thr_backlog_borrow(struct thr_pool *pool, unsigned int redirects);
void thr_backlog_cleaned(struct thr_pool *pool, unsigned int chunks);

/* Between these two, writes avoid redirects, so that a drain ends. They take pool->lock. */
void thr_row_drain_begin(struct thr_pool *pool);
void thr_row_drain_end(struct thr_pool *pool);

/* These two take no sleeping lock. */
bool thr_master_is_complete(struct thr_pool *pool);
bool thr_read_is_direct(struct thr_pool *pool, u64 sector, unsigned int sectors);

/* Brings one batch to the master. Takes the locks. Returns 1, or 0 if none is left. */
int thr_clean_step(struct thr_pool *pool, struct thr_batch *batch);

#endif

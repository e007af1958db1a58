/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The inside of the index, shared by its two files only.
 */
#ifndef DM_THRESHER_LEVELS_H
#define DM_THRESHER_LEVELS_H

#include "index.h"

/* A window above the bottom closes at this many runs, to bound a lookup. */
#define THR_WINDOW_RUNS 16

struct thr_window_entry {
	struct rb_node node;
	struct thr_entry entry;
};

/* The open window of the bottom level. */
struct thr_window {
	struct thr_window_entry *log;	/* in span order */
	struct rb_root sorted;
	struct rb_node *above;		/* the one after the newest, or NULL */
	unsigned int count;
	unsigned int distinct;
	unsigned int saved;		/* the tree has this many */
};

/* Deals the sorted entries of a closing window: first ones go up, the rest stay. */
struct thr_dealer {
	struct thr_run_writer up, rest;
	u64 chunk;			/* of the last entry, or U64_MAX */
};

/* The runs that are being closed as a window, or the one being purged. */
struct thr_merge {
	unsigned int count;		/* 0 if there is no merge */
	bool closing;
	struct thr_key keys[THR_WINDOW_RUNS];
	struct thr_run runs[THR_WINDOW_RUNS];
	struct thr_run_reader readers[THR_WINDOW_RUNS];
	struct thr_dealer dealer;
};

struct thr_index {
	struct thr_window_policy policy;
	struct thr_index_stats stats;
	struct thr_window window;
	struct thr_dealer dealer;
	struct thr_merge merge;
	u64 unchecked;			/* levels whose window may be due */
	struct thr_key purge;		/* the next run to purge; head 0 if none */
	u64 died;			/* entries, when the last purge began */
	u8 sketch[THR_SKETCH_SIZE];
};

bool thr_window_is_due(const struct thr_window_policy *policy, unsigned int level, u64 entries,
		       u64 distinct);
/* Drops the dead entries of the bottom window. */
int thr_window_purge(struct thr_pool *pool);
/* Returns 1 or 0. */
int thr_entry_is_live(struct thr_pool *pool, const struct thr_entry *entry);

void thr_dealer_begin(struct thr_dealer *dealer, u64 first_span, u64 last_span);
int thr_dealer_add(struct thr_pool *pool, struct thr_dealer *dealer, const struct thr_entry *entry);
int thr_dealer_finish(struct thr_pool *pool, struct thr_dealer *dealer, unsigned int level);

#endif

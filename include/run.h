/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Runs: immutable sequences of entries, sorted by chunk and span. Every call
 * may sleep and needs pool->lock.
 */
#ifndef DM_THRESHER_RUN_H
#define DM_THRESHER_RUN_H

#include "rows.h"

#define THR_RUN_BLOCK_ROWS	512
#define THR_SKETCH_SIZE		1024U

/* The spans are those of the window that it came from. */
struct thr_run {
	u64 id;
	u64 entries;
	u64 first_span;
	u64 last_span;
};

/* Asks for the first entry at or after @since of each chunk in a range. */
struct thr_scan {
	u64 first, last;
	u64 since;
	u64 until;	/* entries from this span on may be left out */
	/* Also gets later entries of a chunk, in any order. */
	void (*visit)(void *context, const struct thr_entry *entry);
	void *context;
	u64 next;	/* result: nothing is to be found after @last and before this */
};

int thr_run_scan(struct thr_pool *pool, u64 run, struct thr_scan *scan);

struct thr_run_writer {
	struct thr_run run;
	struct thr_packer packer;
	struct thr_entry rows[THR_RUN_BLOCK_ROWS];
	u8 sketch[THR_SKETCH_SIZE];
};

/* A run counts as garbage until it is published, so a crash leaks nothing. */
void thr_run_begin(struct thr_run_writer *writer, u64 first_span, u64 last_span);
int thr_run_add(struct thr_pool *pool, struct thr_run_writer *writer,
		const struct thr_entry *entry);
/* Enters the run under @key, unless it is empty. */
int thr_run_publish(struct thr_pool *pool, struct thr_run_writer *writer, struct thr_key key);
/* Takes the run under @key out, as garbage. */
int thr_run_withdraw(struct thr_pool *pool, struct thr_key key, const struct thr_run *run);
/* Frees one block of a garbage run. Returns -ENOENT once it is gone. */
int thr_run_shred(struct thr_pool *pool, u64 run);
/* Moves @key to the next run of its type, on its level or if @climb on any. */
int thr_run_next(struct thr_pool *pool, struct thr_key *key, bool climb, struct thr_run *run);

/* Can any snapshot's lookup lead to the run under @key? Returns 1 or 0. */
int thr_run_is_needed(struct thr_pool *pool, struct thr_key key, const struct thr_run *run);
/*
 * Writes the first block from @fence on anew if it is @unfit, and moves @fence
 * past it, also if it is damaged. Returns -ENOENT at the run's end.
 */
int thr_run_renew(struct thr_pool *pool, struct thr_key *fence, thr_unfit_t unfit);

struct thr_run_reader {
	struct thr_key fence;
	struct thr_entry entry;		/* the current one, unless @done */
	bool done;
	unsigned int row;
	unsigned int blocks;		/* read so far */
	u8 rows[THR_PAYLOAD_SIZE];
};

int thr_run_open(struct thr_pool *pool, struct thr_run_reader *reader, u64 run);
int thr_run_advance(struct thr_pool *pool, struct thr_run_reader *reader);

/* Adds the chunks of a run in an open window to @sketch. */
int thr_sketch_merge(struct thr_pool *pool, u64 run, u8 *sketch);
u64 thr_sketch_distinct(const u8 *sketch);

#endif

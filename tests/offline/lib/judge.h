/* SPDX-License-Identifier: GPL-2.0-only */
/* Finding and spoiling a pool's blocks, and holding a repair to its word. */
#ifndef THRESHER_TEST_JUDGE_H
#define THRESHER_TEST_JUDGE_H

#include "repair.h"
#include "specimen.h"

struct target {
	u64 address;
	enum thr_kind kind;
	unsigned int level;		/* of a node */
	bool last_record;		/* whose loss looks like a crash before it */
};

struct targets {
	DECLARE_ARRAY(all, struct target);
};

/* The metadata blocks that a closed pool relies on. */
struct targets find_targets(const struct copy *copy);
void read_block(const struct copy *copy, u64 address, union thr_any_block *block);
void write_block(struct copy *copy, u64 address, const union thr_any_block *block);
void wipe_blocks(struct copy *copy, u64 address, unsigned int count);

/* Catches what the core logs. Was @text in a line since the last call with NULL? */
bool logged(const char *text);

/* What `thresher check` would say: 0, or an error. */
int check_copy(const struct copy *copy, struct thr_check *check);
/* Does a quick one find the specimen's own losses, and nothing else? */
bool is_sound(const struct specimen *specimen, const struct copy *copy);

/*
 * Opens the pool as the module would. Each view must be as the model has it,
 * unless @plan says otherwise; with NULL, all must be. Returns whether all was.
 */
bool judge(struct specimen *specimen, const struct copy *copy, const struct thr_repair *plan);
/* The pool takes writes and does its work, and is empty once all snapshots are deleted. */
void use_up(struct specimen *specimen, const struct copy *copy);
/* Plans, commits and judges. Returns whether all was saved, and the plan said so. */
bool repair_copy(struct specimen *specimen, struct copy *copy, struct thr_repair *repair);

#endif

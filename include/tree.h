/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The copy-on-write B+tree that holds all tables. Every call may sleep and
 * needs pool->lock. A change that fails has failed the pool.
 */
#ifndef DM_THRESHER_TREE_H
#define DM_THRESHER_TREE_H

#include "block.h"

struct thr_key {
	u64 head;		/* the type and the first number */
	u64 major;
	u64 minor;
};

static inline struct thr_key thr_key(enum thr_key_type type, u64 first, u64 major, u64 minor)
{
	return (struct thr_key){ (u64)type << THR_KEY_TYPE_SHIFT | first, major, minor };
}

static inline enum thr_key_type thr_key_type(struct thr_key key)
{
	return key.head >> THR_KEY_TYPE_SHIFT;
}

static inline u64 thr_key_first(struct thr_key key)
{
	return key.head & (BIT_ULL(THR_KEY_TYPE_SHIFT) - 1);
}

struct thr_tree {
	struct thr_pointer root;	/* address 0 if empty */
	struct thr_pointer committed;	/* the last checkpoint's root */
	u8 scratch[THR_BLOCK_SIZE];
};

/* Returns what is wrong with the payload of a node, or NULL. Needs no lock. */
const char *thr_node_fault(const void *block);

/*
 * Lookups return -ENOENT if nothing is found. A value must have exactly @size
 * bytes; with a NULL @value it is not fetched.
 */
int thr_tree_get(struct thr_pool *pool, struct thr_key key, void *value, size_t size);
/* As of the last checkpoint. Safe in the middle of a change. */
int thr_tree_get_committed(struct thr_pool *pool, struct thr_key key, void *value, size_t size);
/* Fetches up to THR_MAX_VALUE bytes, and returns how many. */
int thr_tree_get_any(struct thr_pool *pool, struct thr_key key, void *value);
/* Moves @key to the nearest one at or after it, with the same head. */
int thr_tree_next(struct thr_pool *pool, struct thr_key *key, void *value, size_t size);
/* The same, at or before it. */
int thr_tree_prev(struct thr_pool *pool, struct thr_key *key, void *value, size_t size);
/* Like thr_tree_next(), across the heads of the types up to @last. */
int thr_tree_next_until(struct thr_pool *pool, struct thr_key *key, enum thr_key_type last,
			void *value, size_t size);

int thr_tree_put(struct thr_pool *pool, struct thr_key key, const void *value, size_t size);
/* A missing key is no error. */
int thr_tree_delete(struct thr_pool *pool, struct thr_key key);
/*
 * Visits the leaf of @key and the nodes that begin with it, and writes them anew
 * if one is @unfit. Even after an error, @key moves on to the next leaf, or
 * at the end to a head of all ones.
 */
int thr_tree_renew(struct thr_pool *pool, struct thr_key *key, thr_unfit_t unfit);
/* Moves @key past the damaged node that hides it, in the same way. */
void thr_tree_skip(struct thr_pool *pool, struct thr_key *key);
/* Calls @visit with the address of each node, until it returns an error. */
int thr_tree_walk(struct thr_pool *pool, int (*visit)(void *context, u64 address), void *context);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Arrays that grow, and sets of blocks. The program ends if memory runs out.
 */
#ifndef THRESHER_CHECK_SETS_H
#define THRESHER_CHECK_SETS_H

#include "pool.h"

void *thr_zalloc(size_t size);
void *thr_grow(void *array, size_t count, size_t size);
/* The position of the first element that does not come before @key. */
size_t thr_bisect(const void *array, size_t count, size_t size, const void *key,
		  int (*compare)(const void *key, const void *element));

/* Starts as zeroes; free() its @at. */
#define DECLARE_ARRAY(name, type) struct { typeof(type *) at; size_t count; } name

/* Gives a new last element, zeroed. The others may move. */
#define array_add(array) ({							\
	typeof(array) *grown_ = &(array);					\
										\
	grown_->at = thr_grow(grown_->at, grown_->count, sizeof(*grown_->at));	\
	&grown_->at[grown_->count++];						\
})

struct thr_cursor {
	void *at;
	size_t left, size;
};

/* Or NULL at the end. */
static inline void *thr_cursor_next(struct thr_cursor *cursor)
{
	void *element = cursor->at;

	if (!cursor->left)
		return NULL;
	cursor->left--;
	cursor->at += cursor->size;
	return element;
}

#define array_cursor(array) ({							\
	typeof(array) *all_ = &(array);						\
										\
	(struct thr_cursor){ all_->at, all_->count, sizeof(*all_->at) };	\
})

#define array_for_each(element, array)						\
	for (struct thr_cursor cursor_ = array_cursor(array);			\
	     ((element) = (typeof((array).at))thr_cursor_next(&cursor_));)

#define array_sort(array, compare) ({						\
	typeof(array) *sorted_ = &(array);					\
										\
	sort(sorted_->at, sorted_->count, sizeof(*sorted_->at), compare, NULL);	\
})

#define array_bisect(array, key, compare) ({					\
	typeof(array) *cut_ = &(array);						\
										\
	thr_bisect(cut_->at, cut_->count, sizeof(*cut_->at), key, compare);	\
})

/* Or NULL. */
#define array_find(array, key, compare) ({					\
	typeof(array) *found_ = &(array);					\
										\
	(typeof(found_->at))thr_find(found_->at, found_->count, sizeof(*found_->at), \
				     key, compare);				\
})

static inline void *thr_find(void *array, size_t count, size_t size, const void *key,
			     int (*compare)(const void *key, const void *element))
{
	return count ? bsearch(key, array, count, size, compare) : NULL;
}

static inline int thr_order(u64 one, u64 other)
{
	return (one > other) - (one < other);
}

/* For elements that start with a u64. */
int thr_by_number(const void *one, const void *other);
/* For those that start with a segment's id: in the order of the tree. */
int thr_by_segment(const void *one, const void *other);
/* The id of the newest of sorted snapshots that is at or before @span, or 0. */
u64 thr_newest_of(const struct thr_snapshot *snapshots, size_t count, u64 span);

/* A mask for each zone that has one of the blocks. Starts as zeroes. */
struct thr_blocks {
	struct rb_root zones;
};

struct thr_blocks_zone {
	struct rb_node node;
	u64 number;
	struct thr_mask mask;
};

#define blocks_for_each(zone, set)						\
	for (struct rb_node *at_ = rb_first(&(set)->zones);			\
	     ((zone) = thr_blocks_zone(at_)); at_ = rb_next(at_))

static inline struct thr_blocks_zone *thr_blocks_zone(struct rb_node *node)
{
	return rb_entry_safe(node, struct thr_blocks_zone, node);
}

struct thr_mask thr_blocks_get(const struct thr_blocks *set, u64 zone);
struct thr_mask *thr_blocks_edit(struct thr_blocks *set, u64 zone);
/* These take an extent within one zone. */
bool thr_blocks_any(const struct thr_blocks *set, u64 address, unsigned int blocks);
void thr_blocks_add(struct thr_blocks *set, u64 address, unsigned int blocks);
void thr_blocks_empty(struct thr_blocks *set);
/* Adds those of @more that are not in @except, which may be NULL. */
void thr_blocks_merge(struct thr_blocks *set, const struct thr_blocks *more,
		      const struct thr_blocks *except);
bool thr_blocks_within(const struct thr_blocks *part, const struct thr_blocks *whole);

#endif

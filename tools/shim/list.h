/* SPDX-License-Identifier: GPL-2.0-only */
/* Circular lists, under the kernel's names. */
#ifndef THRESHER_SHIM_LIST_H
#define THRESHER_SHIM_LIST_H

#include "basics.h"

struct list_head {
	struct list_head *next, *prev;
};

static inline void INIT_LIST_HEAD(struct list_head *head)
{
	*head = (struct list_head){ head, head };
}

static inline bool list_empty(const struct list_head *head)
{
	return head->next == head;
}

static inline void list_add(struct list_head *item, struct list_head *after)
{
	*item = (struct list_head){ after->next, after };
	item->next->prev = item;
	after->next = item;
}

static inline void list_add_tail(struct list_head *item, struct list_head *head)
{
	list_add(item, head->prev);
}

static inline void list_del(struct list_head *item)
{
	item->prev->next = item->next;
	item->next->prev = item->prev;
	*item = (struct list_head){};
}

static inline void list_del_init(struct list_head *item)
{
	list_del(item);
	INIT_LIST_HEAD(item);
}

static inline void list_move_tail(struct list_head *item, struct list_head *head)
{
	list_del(item);
	list_add_tail(item, head);
}

struct shim_walk {
	const struct list_head *head, *next;
	size_t offset;		/* of the list's member in an entry */
};

static inline struct shim_walk shim_walk_begin(const struct list_head *head, size_t offset)
{
	return (struct shim_walk){ head, head->next, offset };
}

/* Returns the next entry, which may be deleted, or NULL at the end. */
static inline void *shim_walk_step(struct shim_walk *walk)
{
	const struct list_head *item = walk->next;

	walk->next = item->next;
	return item == walk->head ? NULL : (char *)item - walk->offset;
}

static inline void *shim_list_first(const struct list_head *head, size_t offset)
{
	return list_empty(head) ? NULL : (char *)head->next - offset;
}

#define list_entry(item, type, member)		container_of(item, type, member)
#define list_first_entry(head, type, member)	list_entry((head)->next, type, member)
#define list_last_entry(head, type, member)	list_entry((head)->prev, type, member)
#define list_first_entry_or_null(head, type, member) \
	((type *)shim_list_first(head, offsetof(type, member)))

#define list_for_each_entry(at, head, member)						\
	for (struct shim_walk walk_ =							\
		shim_walk_begin(head, offsetof(typeof(*(typeof(at))NULL), member));	\
	     ((at) = shim_walk_step(&walk_));)

#define list_for_each_entry_safe(at, ahead, head, member) \
	list_for_each_entry(at, ((void)&(ahead), (head)), member)

#endif

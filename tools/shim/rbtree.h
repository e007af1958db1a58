/* SPDX-License-Identifier: GPL-2.0-only */
/* Balanced search trees, under the names of the kernel's red-black trees. */
#ifndef THRESHER_SHIM_RBTREE_H
#define THRESHER_SHIM_RBTREE_H

#include "basics.h"

/* As large as the kernel's, so that figures for memory hold there too. */
struct rb_node {
	uintptr_t parent;	/* its low bits say which side is taller */
	struct rb_node *rb_left, *rb_right;
};

struct rb_root {
	struct rb_node *rb_node;
};

#define RB_ROOT				((struct rb_root){})
#define RB_EMPTY_ROOT(root)		(!(root)->rb_node)
#define rb_entry(node, type, member)	container_of(node, type, member)
#define rb_entry_safe(node, type, member) \
	((type *)shim_rb_container(node, offsetof(type, member)))

static inline void *shim_rb_container(const struct rb_node *node, size_t offset)
{
	return node ? (char *)node - offset : NULL;
}

void rb_link_node(struct rb_node *node, struct rb_node *parent, struct rb_node **link);
void rb_insert_color(struct rb_node *node, struct rb_root *root);
void rb_add(struct rb_node *node, struct rb_root *root,
	    bool (*less)(struct rb_node *, const struct rb_node *));
void rb_erase(struct rb_node *node, struct rb_root *root);
struct rb_node *rb_first(const struct rb_root *root);
struct rb_node *rb_last(const struct rb_root *root);
struct rb_node *rb_next(const struct rb_node *node);
struct rb_node *rb_prev(const struct rb_node *node);

#endif

// SPDX-License-Identifier: GPL-2.0-only
/*
 * AVL trees: callers cannot tell them from red-black ones, and they need fewer
 * cases. A side is -1 for the left and 1 for the right.
 */

#include "rbtree.h"

#define TILT_MASK ((uintptr_t)3)

static struct rb_node *parent_of(const struct rb_node *node)
{
	return (struct rb_node *)(node->parent & ~TILT_MASK);
}

/* The taller side, or 0. */
static int tilt_of(const struct rb_node *node)
{
	return (int)(node->parent & TILT_MASK) - 1;
}

static void set_tilt(struct rb_node *node, int tilt)
{
	node->parent = (node->parent & ~TILT_MASK) | (uintptr_t)(tilt + 1);
}

static void set_parent(struct rb_node *node, struct rb_node *parent)
{
	if (node)
		node->parent = (uintptr_t)parent | (node->parent & TILT_MASK);
}

static struct rb_node *child_of(const struct rb_node *node, int side)
{
	return side < 0 ? node->rb_left : node->rb_right;
}

static void set_child(struct rb_node *node, int side, struct rb_node *child)
{
	*(side < 0 ? &node->rb_left : &node->rb_right) = child;
	set_parent(child, node);
}

/* Which child of its parent is it? */
static int side_of(const struct rb_node *node)
{
	return parent_of(node) && parent_of(node)->rb_left == node ? -1 : 1;
}

static void replace(struct rb_root *root, struct rb_node *old, struct rb_node *node)
{
	if (parent_of(old)) {
		set_child(parent_of(old), side_of(old), node);
	} else {
		root->rb_node = node;
		set_parent(node, NULL);
	}
}

/* Makes @node the parent of its parent. */
static void lift(struct rb_root *root, struct rb_node *node)
{
	struct rb_node *parent = parent_of(node);
	int side = side_of(node);

	replace(root, parent, node);
	set_child(parent, side, child_of(node, -side));
	set_child(node, -side, parent);
}

/* Mends a node whose @side is taller by two, and returns what takes its place. */
static struct rb_node *rotate(struct rb_root *root, struct rb_node *node, int side)
{
	struct rb_node *child = child_of(node, side), *inner = child_of(child, -side);

	if (tilt_of(child) != -side) {
		lift(root, child);
		set_tilt(node, side - tilt_of(child));
		set_tilt(child, tilt_of(child) - side);
		return child;
	}
	lift(root, inner);
	lift(root, inner);
	set_tilt(node, tilt_of(inner) == side ? -side : 0);
	set_tilt(child, tilt_of(inner) == -side ? side : 0);
	set_tilt(inner, 0);
	return inner;
}

/* Tips a node towards @side, and returns what is then in its place. */
static struct rb_node *tip(struct rb_root *root, struct rb_node *node, int side)
{
	if (tilt_of(node) == side)
		return rotate(root, node, side);
	set_tilt(node, tilt_of(node) + side);
	return node;
}

void rb_link_node(struct rb_node *node, struct rb_node *parent, struct rb_node **link)
{
	*node = (struct rb_node){ .parent = (uintptr_t)parent };
	set_tilt(node, 0);
	*link = node;
}

void rb_insert_color(struct rb_node *node, struct rb_root *root)
{
	/* A subtree that ends up level has not grown. */
	while (parent_of(node)) {
		node = tip(root, parent_of(node), side_of(node));
		if (!tilt_of(node))
			return;
	}
}

void rb_add(struct rb_node *node, struct rb_root *root,
	    bool (*less)(struct rb_node *, const struct rb_node *))
{
	struct rb_node **link = &root->rb_node, *parent = NULL;

	while (*link) {
		parent = *link;
		link = less(node, parent) ? &parent->rb_left : &parent->rb_right;
	}
	rb_link_node(node, parent, link);
	rb_insert_color(node, root);
}

static struct rb_node *outermost(struct rb_node *node, int side)
{
	while (node && child_of(node, side))
		node = child_of(node, side);
	return node;
}

void rb_erase(struct rb_node *node, struct rb_root *root)
{
	struct rb_node *gone = node->rb_left && node->rb_right ? rb_next(node) : node;
	struct rb_node *shrunk = parent_of(gone);
	int side = side_of(gone);

	replace(root, gone, gone->rb_left ?: gone->rb_right);
	if (gone != node) {
		replace(root, node, gone);
		set_child(gone, -1, node->rb_left);
		set_child(gone, 1, node->rb_right);
		set_tilt(gone, tilt_of(node));
		if (shrunk == node)
			shrunk = gone;
	}

	/* A subtree that ends up tilted has kept its height. */
	for (; shrunk; shrunk = parent_of(shrunk)) {
		shrunk = tip(root, shrunk, -side);
		if (tilt_of(shrunk))
			return;
		side = side_of(shrunk);
	}
}

struct rb_node *rb_first(const struct rb_root *root)
{
	return outermost(root->rb_node, -1);
}

struct rb_node *rb_last(const struct rb_root *root)
{
	return outermost(root->rb_node, 1);
}

static struct rb_node *neighbour(const struct rb_node *node, int side)
{
	if (child_of(node, side))
		return outermost(child_of(node, side), -side);
	while (parent_of(node) && side_of(node) == side)
		node = parent_of(node);
	return parent_of(node);
}

struct rb_node *rb_next(const struct rb_node *node)
{
	return neighbour(node, 1);
}

struct rb_node *rb_prev(const struct rb_node *node)
{
	return neighbour(node, -1);
}

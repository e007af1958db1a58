// SPDX-License-Identifier: GPL-2.0-only
/*
 * A copy-on-write B+tree with values of any size up to half a node.
 *
 * A node of an earlier generation is never written: its first change moves it.
 * A crash thus leaves the last checkpoint's tree whole. The key of an inner
 * node's first item is ignored, as its child takes all smaller keys.
 */

#include "pool.h"

#define NODE_ROOM	((unsigned int)(THR_BLOCK_SIZE - sizeof(struct thr_disk_node)))
#define ITEM_SIZE	((unsigned int)sizeof(struct thr_disk_item))
#define POINTER_SIZE	((unsigned int)sizeof(struct thr_disk_pointer))
#define ANY_LEVEL	UINT_MAX

/* Keys of these types mostly ascend, so their nodes are best left full. */
#define ASCENDING	(BIT(THR_KEY_SNAPSHOT) | BIT(THR_KEY_RANK) | BIT(THR_KEY_SEGMENT) | \
			 BIT(THR_KEY_SLOTS) | BIT(THR_KEY_WINDOW) | BIT(THR_KEY_FENCE) | \
			 BIT(THR_KEY_PACKING) | BIT(THR_KEY_SEALS))

static_assert(ITEM_SIZE + THR_MAX_VALUE <= NODE_ROOM / 2);

struct item {
	struct thr_key key;
	const void *value;
	unsigned int size;
};

/* The right half of a node that was split; address 0 if it was not. */
struct split {
	struct thr_key key;
	struct thr_pointer pointer;
};

static unsigned int count_of(const struct thr_disk_node *node)
{
	return le16_to_cpu(node->count);
}

static unsigned int level_of(const struct thr_disk_node *node)
{
	return le16_to_cpu(node->level);
}

/* Where the value of item @i ends; for one past the last, where all begin. */
static unsigned int end_of(const struct thr_disk_node *node, unsigned int i)
{
	return i ? le16_to_cpu(node->items[i - 1].offset) : THR_BLOCK_SIZE;
}

static void *value_of(const struct thr_disk_node *node, unsigned int i)
{
	return (void *)node + end_of(node, i + 1);
}

static unsigned int size_of(const struct thr_disk_node *node, unsigned int i)
{
	return end_of(node, i) - end_of(node, i + 1);
}

static struct thr_key key_of(const struct thr_disk_node *node, unsigned int i)
{
	const struct thr_disk_item *item = &node->items[i];

	return (struct thr_key){ le64_to_cpu(item->key[0]), le64_to_cpu(item->key[1]),
				 le64_to_cpu(item->key[2]) };
}

static struct item item_of(const struct thr_disk_node *node, unsigned int i)
{
	return (struct item){ key_of(node, i), value_of(node, i), size_of(node, i) };
}

static struct thr_pointer child_of(const struct thr_disk_node *node, unsigned int i)
{
	return thr_pointer_load(value_of(node, i));
}

static void set_child(struct thr_disk_node *node, unsigned int i, struct thr_pointer pointer)
{
	*(struct thr_disk_pointer *)value_of(node, i) = thr_pointer_store(pointer);
}

static unsigned int used_by(const struct thr_disk_node *node)
{
	return count_of(node) * ITEM_SIZE + THR_BLOCK_SIZE - end_of(node, count_of(node));
}

static int compare(struct thr_key one, struct thr_key other)
{
	if (one.head != other.head)
		return one.head < other.head ? -1 : 1;
	if (one.major != other.major)
		return one.major < other.major ? -1 : 1;
	if (one.minor != other.minor)
		return one.minor < other.minor ? -1 : 1;
	return 0;
}

const char *thr_node_fault(const void *block)
{
	const struct thr_disk_node *node = block;
	unsigned int count = count_of(node), level = level_of(node), i;

	if (level >= THR_MAX_HEIGHT)
		return "tree too deep";
	if (!count || count > NODE_ROOM / ITEM_SIZE)
		return "impossible number of items";
	if (end_of(node, count) < sizeof(*node) + (size_t)count * ITEM_SIZE)
		return "values overlap keys";

	for (i = 0; i < count; i++) {
		if (end_of(node, i + 1) > end_of(node, i) || size_of(node, i) > THR_MAX_VALUE)
			return "value out of bounds";
		if (level && size_of(node, i) != POINTER_SIZE)
			return "malformed pointer";
		if (i > !!level && compare(key_of(node, i - 1), key_of(node, i)) >= 0)
			return "keys out of order";
	}
	return NULL;
}

static int node_read(struct thr_pool *pool, struct thr_pointer pointer, unsigned int level,
		     struct thr_block *block)
{
	int r = thr_block_read(pool, pointer, THR_KIND_NODE, thr_node_fault, block);

	if (r || level == ANY_LEVEL || level_of(block->data) == level)
		return r;
	thr_block_release(block, false);
	return thr_damage(pool, "node %#llx is on the wrong level", pointer.address);
}

/* How many items have a key up to @key. In an inner node, the first always has. */
static unsigned int search(const struct thr_disk_node *node, struct thr_key key)
{
	unsigned int low = !!level_of(node), high = count_of(node);

	while (low < high) {
		unsigned int middle = (low + high) / 2;

		if (compare(key_of(node, middle), key) <= 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* The leaf where a key belongs, and the keys at which it and the next begin. */
struct position {
	struct thr_block leaf;
	unsigned int upto;	/* the result of search() */
	bool exact;
	struct thr_key low, high;
	bool has_low, has_high;
	struct thr_pointer path[THR_MAX_HEIGHT];
	unsigned int depth;
	unsigned int first_own;	/* the nodes from here on have no leaf before this one */
};

static int descend(struct thr_pool *pool, struct thr_pointer pointer, struct thr_key key,
		   struct position *at)
{
	unsigned int level = ANY_LEVEL;

	at->has_low = false;
	at->has_high = false;
	at->depth = 0;
	at->first_own = 0;
	if (thr_pool_failed(pool))
		return -EIO;
	if (!pointer.address)
		return -ENOENT;

	for (;;) {
		const struct thr_disk_node *node;
		int r = node_read(pool, pointer, level, &at->leaf);

		if (r)
			return r;
		at->path[at->depth++] = pointer;
		node = at->leaf.data;
		at->upto = search(node, key);
		if (!level_of(node)) {
			at->exact = at->upto && !compare(key_of(node, at->upto - 1), key);
			return 0;
		}

		if (at->upto > 1) {
			at->low = key_of(node, at->upto - 1);
			at->has_low = true;
			at->first_own = at->depth;
		}
		if (at->upto < count_of(node)) {
			at->high = key_of(node, at->upto);
			at->has_high = true;
		}
		pointer = child_of(node, at->upto - 1);
		level = level_of(node) - 1;
		thr_block_release(&at->leaf, false);
	}
}

static int fetch(struct thr_pool *pool, const struct thr_disk_node *node, unsigned int i,
		 void *value, size_t size)
{
	if (!value)
		return 0;
	if (size_of(node, i) != size)
		return thr_damage(pool, "a record of type %u has %u bytes instead of %zu",
				  thr_key_type(key_of(node, i)), size_of(node, i), size);
	memcpy(value, value_of(node, i), size);
	return 0;
}

static int get(struct thr_pool *pool, struct thr_pointer root, struct thr_key key, void *value,
	       size_t size)
{
	struct position at;
	int r = descend(pool, root, key, &at);

	if (r)
		return r;
	r = at.exact ? fetch(pool, at.leaf.data, at.upto - 1, value, size) : -ENOENT;
	thr_block_release(&at.leaf, false);
	return r;
}

int thr_tree_get(struct thr_pool *pool, struct thr_key key, void *value, size_t size)
{
	return get(pool, pool->tree.root, key, value, size);
}

int thr_tree_get_committed(struct thr_pool *pool, struct thr_key key, void *value, size_t size)
{
	return get(pool, pool->tree.committed, key, value, size);
}

int thr_tree_get_any(struct thr_pool *pool, struct thr_key key, void *value)
{
	struct position at;
	int r = descend(pool, pool->tree.root, key, &at);

	if (r)
		return r;
	r = -ENOENT;
	if (at.exact) {
		struct item item = item_of(at.leaf.data, at.upto - 1);

		memcpy(value, item.value, item.size);
		r = item.size;
	}
	thr_block_release(&at.leaf, false);
	return r;
}

static int next(struct thr_pool *pool, struct thr_key *key, u64 last_head, void *value,
		size_t size)
{
	struct thr_key from = *key;

	while (from.head <= last_head) {
		const struct thr_disk_node *node;
		struct position at;
		unsigned int i;
		int r = descend(pool, pool->tree.root, from, &at);

		if (r)
			return r;
		node = at.leaf.data;
		i = at.upto - at.exact;
		if (i < count_of(node)) {
			r = -ENOENT;
			if (key_of(node, i).head <= last_head) {
				*key = key_of(node, i);
				r = fetch(pool, node, i, value, size);
			}
			thr_block_release(&at.leaf, false);
			return r;
		}
		thr_block_release(&at.leaf, false);
		if (!at.has_high)
			break;
		from = at.high;
	}
	return -ENOENT;
}

int thr_tree_next(struct thr_pool *pool, struct thr_key *key, void *value, size_t size)
{
	return next(pool, key, key->head, value, size);
}

int thr_tree_next_until(struct thr_pool *pool, struct thr_key *key, enum thr_key_type last,
			void *value, size_t size)
{
	return next(pool, key, thr_key(last + 1, 0, 0, 0).head - 1, value, size);
}

int thr_tree_prev(struct thr_pool *pool, struct thr_key *key, void *value, size_t size)
{
	struct thr_key from = *key;

	for (;;) {
		const struct thr_disk_node *node;
		struct position at;
		int r = descend(pool, pool->tree.root, from, &at);

		if (r)
			return r;
		node = at.leaf.data;
		if (at.upto) {
			r = -ENOENT;
			if (key_of(node, at.upto - 1).head == key->head) {
				*key = key_of(node, at.upto - 1);
				r = fetch(pool, node, at.upto - 1, value, size);
			}
			thr_block_release(&at.leaf, false);
			return r;
		}
		thr_block_release(&at.leaf, false);

		if (!at.has_low || at.low.head != key->head || !(at.low.major | at.low.minor))
			return -ENOENT;
		from = at.low;
		if (!from.minor--)
			from.major--;
	}
}

static void insert_at(struct thr_disk_node *node, unsigned int at, struct item item)
{
	unsigned int count = count_of(node), low = end_of(node, count), end = end_of(node, at), i;
	u8 *bytes = (u8 *)node;

	memmove(bytes + low - item.size, bytes + low, end - low);
	for (i = count; i > at; i--) {
		node->items[i] = node->items[i - 1];
		node->items[i].offset = cpu_to_le16(le16_to_cpu(node->items[i].offset) - item.size);
	}
	node->items[at] = (struct thr_disk_item){
		.key = { cpu_to_le64(item.key.head), cpu_to_le64(item.key.major),
			 cpu_to_le64(item.key.minor) },
		.offset = cpu_to_le16(end - item.size),
	};
	if (item.size)
		memcpy(bytes + end - item.size, item.value, item.size);
	node->count = cpu_to_le16(count + 1);
}

static void append(struct thr_disk_node *node, struct item item)
{
	insert_at(node, count_of(node), item);
}

static void remove_at(struct thr_disk_node *node, unsigned int at)
{
	unsigned int count = count_of(node), low = end_of(node, count), size = size_of(node, at), i;
	u8 *bytes = (u8 *)node;

	memmove(bytes + low + size, bytes + low, end_of(node, at + 1) - low);
	for (i = at; i + 1 < count; i++) {
		node->items[i] = node->items[i + 1];
		node->items[i].offset = cpu_to_le16(le16_to_cpu(node->items[i].offset) + size);
	}
	node->count = cpu_to_le16(count - 1);
}

static int node_new(struct thr_pool *pool, unsigned int level, struct thr_pointer *pointer,
		    struct thr_block *block)
{
	int r = thr_block_new(pool, THR_KIND_NODE, pointer, block);

	if (r)
		return r;
	((struct thr_disk_node *)block->data)->level = cpu_to_le16(level);
	pool->counters[THR_TREE_BLOCKS]++;
	return 0;
}

static int node_free(struct thr_pool *pool, struct thr_pointer pointer)
{
	pool->counters[THR_TREE_BLOCKS]--;
	return thr_space_free(pool, pointer.address, 1);
}

/* Gets a node for writing, which moves it if a checkpoint has it or its device is leaving. */
static int node_edit(struct thr_pool *pool, struct thr_pointer *pointer, unsigned int level,
		     struct thr_block *block)
{
	const size_t header = sizeof(struct thr_disk_header);
	struct thr_block old;
	int r;

	r = node_read(pool, *pointer, level, &old);
	if (r)
		return r;
	if (pointer->generation == pool->generation &&
	    !thr_space_is_leaving(pool, pointer->address)) {
		*block = old;
		thr_block_change(block);
		return 0;
	}

	r = node_free(pool, *pointer) ?: node_new(pool, 0, pointer, block);
	if (!r)
		memcpy(block->data + header, old.data + header, THR_PAYLOAD_SIZE);
	thr_block_release(&old, false);
	return r;
}

/* Shares a full node's items, and a new one at @at, between it and a new node. */
static int node_split(struct thr_pool *pool, struct thr_disk_node *node, unsigned int at,
		      struct item item, struct split *split)
{
	struct thr_disk_node *old = (void *)pool->tree.scratch, *target = node;
	unsigned int count = count_of(node), rest = used_by(node) + ITEM_SIZE + item.size, i;
	unsigned int goal = rest / 2, last = count;
	struct thr_block right;
	int r;

	r = node_new(pool, level_of(node), &split->pointer, &right);
	if (r)
		return r;

	if (BIT(thr_key_type(item.key) % BITS_PER_LONG) & ASCENDING &&
	    (at == count || key_of(node, at).head != item.key.head)) {
		goal = NODE_ROOM;
		last = at + 1;
	}

	memcpy(old, node, THR_BLOCK_SIZE);
	node->count = 0;
	for (i = 0; i <= count; i++) {
		struct item moved = i == at ? item : item_of(old, i - (i > at));
		unsigned int size = ITEM_SIZE + moved.size;

		if (target == node && i && rest <= NODE_ROOM &&
		    (i >= last || used_by(node) + size > goal))
			target = right.data;
		append(target, moved);
		rest -= size;
	}
	split->key = key_of(right.data, 0);
	thr_block_release(&right, true);
	return 0;
}

static int put(struct thr_pool *pool, struct thr_pointer *pointer, unsigned int level,
	       struct item item, struct split *split)
{
	struct thr_disk_pointer sibling;
	struct thr_disk_node *node;
	struct thr_block block;
	unsigned int at;
	int r;

	split->pointer.address = 0;
	r = node_edit(pool, pointer, level, &block);
	if (r)
		return r;
	node = block.data;
	at = search(node, item.key);

	if (level_of(node)) {
		struct thr_pointer child = child_of(node, at - 1);
		struct split below;

		r = put(pool, &child, level_of(node) - 1, item, &below);
		set_child(node, at - 1, child);
		if (r || !below.pointer.address)
			goto out;
		sibling = thr_pointer_store(below.pointer);
		item = (struct item){ below.key, &sibling, POINTER_SIZE };
	} else if (at && !compare(key_of(node, at - 1), item.key)) {
		if (size_of(node, --at) == item.size) {
			if (item.size)
				memcpy(value_of(node, at), item.value, item.size);
			goto out;
		}
		remove_at(node, at);
	}

	if (used_by(node) + ITEM_SIZE + item.size <= NODE_ROOM)
		insert_at(node, at, item);
	else
		r = node_split(pool, node, at, item, split);
out:
	thr_block_release(&block, true);
	return r;
}

static int grow(struct thr_pool *pool, const struct split *split)
{
	struct thr_disk_pointer left = thr_pointer_store(pool->tree.root);
	struct thr_disk_pointer right = thr_pointer_store(split->pointer);
	struct thr_block block;
	unsigned int level;
	int r;

	r = node_read(pool, pool->tree.root, ANY_LEVEL, &block);
	if (r)
		return r;
	level = level_of(block.data) + 1;
	thr_block_release(&block, false);
	if (level == THR_MAX_HEIGHT)
		return -EFBIG;

	r = node_new(pool, level, &pool->tree.root, &block);
	if (r)
		return r;
	append(block.data, (struct item){ .value = &left, .size = POINTER_SIZE });
	append(block.data, (struct item){ split->key, &right, POINTER_SIZE });
	thr_block_release(&block, true);
	return 0;
}

int thr_tree_put(struct thr_pool *pool, struct thr_key key, const void *value, size_t size)
{
	struct item item = { key, value, size };
	struct thr_block block;
	struct split split;
	int r;

	lockdep_assert_held(&pool->commit_lock);
	if (pool->tree.root.address) {
		r = put(pool, &pool->tree.root, ANY_LEVEL, item, &split);
		if (!r && split.pointer.address)
			r = grow(pool, &split);
	} else {
		r = node_new(pool, 0, &pool->tree.root, &block);
		if (!r) {
			append(block.data, item);
			thr_block_release(&block, true);
		}
	}
	pool->dirty = true;
	return thr_pool_fail(pool, r, "adding to the tree");
}

/* Joins children @i and @i + 1 if they leave room to spare. Returns 1 if so. */
static int join(struct thr_pool *pool, struct thr_disk_node *parent, unsigned int i)
{
	struct thr_pointer left = child_of(parent, i), right = child_of(parent, i + 1);
	unsigned int level = level_of(parent) - 1, used, n;
	struct thr_block into, from;
	int r;

	if (left.address == right.address)
		return thr_damage(pool, "node %#llx is in the tree twice", left.address);
	r = node_read(pool, left, level, &into);
	if (r)
		return r;
	used = used_by(into.data);
	thr_block_release(&into, false);

	r = node_read(pool, right, level, &from);
	if (r)
		return r;
	if (used + used_by(from.data) > NODE_ROOM * 3 / 4)
		goto out;

	r = node_edit(pool, &left, level, &into);
	if (r)
		goto out;
	for (n = 0; n < count_of(from.data); n++) {
		struct item item = item_of(from.data, n);

		if (level && !n)
			item.key = key_of(parent, i + 1);
		append(into.data, item);
	}
	thr_block_release(&into, true);
	set_child(parent, i, left);
	remove_at(parent, i + 1);
	r = node_free(pool, right) ?: 1;
out:
	thr_block_release(&from, false);
	return r;
}

/* Returns how full the node is left, or an error. */
static int erase(struct thr_pool *pool, struct thr_pointer *pointer, unsigned int level,
		 struct thr_key key)
{
	struct thr_disk_node *node;
	struct thr_pointer child;
	struct thr_block block;
	unsigned int at;
	int r;

	r = node_edit(pool, pointer, level, &block);
	if (r)
		return r;
	node = block.data;
	at = search(node, key) - 1;

	if (!level_of(node)) {
		if (at < count_of(node))
			remove_at(node, at);
		goto out;
	}

	child = child_of(node, at);
	r = erase(pool, &child, level_of(node) - 1, key);
	set_child(node, at, child);
	if (!r) {
		remove_at(node, at);
		r = node_free(pool, child);
	} else if (r > 0 && r < (int)NODE_ROOM / 3) {
		r = at ? join(pool, node, at - 1) : 0;
		if (!r && at + 1 < count_of(node))
			r = join(pool, node, at);
	}
out:
	if (r >= 0)
		r = used_by(node);
	thr_block_release(&block, true);
	return r;
}

/* Takes away roots that have a single child. */
static int lower(struct thr_pool *pool)
{
	for (;;) {
		struct thr_pointer root = pool->tree.root;
		struct thr_block block;
		bool single;
		int r = node_read(pool, root, ANY_LEVEL, &block);

		if (r)
			return r;
		single = level_of(block.data) && count_of(block.data) == 1;
		if (single)
			pool->tree.root = child_of(block.data, 0);
		thr_block_release(&block, false);
		if (!single)
			return 0;
		r = node_free(pool, root);
		if (r)
			return r;
	}
}

int thr_tree_delete(struct thr_pool *pool, struct thr_key key)
{
	int r = thr_tree_get(pool, key, NULL, 0);

	lockdep_assert_held(&pool->commit_lock);
	if (r == -ENOENT)
		return 0;

	r = r ?: erase(pool, &pool->tree.root, ANY_LEVEL, key);
	if (r > 0) {
		r = lower(pool);
	} else if (!r) {
		r = node_free(pool, pool->tree.root);
		pool->tree.root = (struct thr_pointer){};
	}
	pool->dirty = true;
	return thr_pool_fail(pool, r, "deleting from the tree");
}

static int rewrite(struct thr_pool *pool, struct thr_pointer *pointer, unsigned int level,
		   struct thr_key key)
{
	struct thr_block block;
	int r = node_edit(pool, pointer, level, &block);

	if (r)
		return r;
	if (level_of(block.data)) {
		unsigned int at = search(block.data, key) - 1;
		struct thr_pointer child = child_of(block.data, at);

		r = rewrite(pool, &child, level_of(block.data) - 1, key);
		set_child(block.data, at, child);
	}
	thr_block_release(&block, true);
	return r;
}

static int pass_leaf(struct thr_pool *pool, struct thr_key *key, struct position *at)
{
	int r = descend(pool, pool->tree.root, *key, at);

	if (!r)
		thr_block_release(&at->leaf, false);
	*key = at->has_high ? at->high : (struct thr_key){ .head = U64_MAX };
	return r == -ENOENT ? 0 : r;
}

void thr_tree_skip(struct thr_pool *pool, struct thr_key *key)
{
	struct position at;

	pass_leaf(pool, key, &at);
}

int thr_tree_renew(struct thr_pool *pool, struct thr_key *key, thr_unfit_t unfit)
{
	struct thr_key own = *key;
	struct position at;
	bool renew = false;
	unsigned int i;
	int r = pass_leaf(pool, key, &at);

	for (i = at.first_own; !r && i < at.depth; i++)
		renew |= unfit(pool, at.path[i], THR_KIND_NODE);
	if (!renew)
		return r;
	return thr_pool_fail(pool, rewrite(pool, &pool->tree.root, ANY_LEVEL, own),
			     "moving a node of the tree");
}

static int walk(struct thr_pool *pool, struct thr_pointer pointer, unsigned int level,
		int (*visit)(void *context, u64 address), void *context)
{
	struct thr_block block;
	unsigned int i;
	int r;

	r = visit(context, pointer.address) ?: node_read(pool, pointer, level, &block);
	if (r)
		return r;
	level = level_of(block.data);
	for (i = 0; !r && level && i < count_of(block.data); i++)
		r = walk(pool, child_of(block.data, i), level - 1, visit, context);
	thr_block_release(&block, false);
	return r;
}

int thr_tree_walk(struct thr_pool *pool, int (*visit)(void *context, u64 address), void *context)
{
	if (!pool->tree.root.address)
		return 0;
	return walk(pool, pool->tree.root, ANY_LEVEL, visit, context);
}

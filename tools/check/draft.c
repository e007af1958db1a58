// SPDX-License-Identifier: GPL-2.0-only
/*
 * Recovery and repair run on drafts, so that what is shown to the administrator
 * is exactly what will be written, and each block is written once.
 */

#include "draft.h"

#define BYTES(sectors) ((size_t)(sectors) << THR_SECTOR_SHIFT)

struct changed {
	struct rb_node node;
	u64 number;
	union thr_any_block block;
};

static struct changed *changed_of(const struct rb_node *node)
{
	return rb_entry_safe(node, struct changed, node);
}

static bool changed_less(struct rb_node *one, const struct rb_node *other)
{
	return changed_of(one)->number < changed_of(other)->number;
}

static struct changed *find(struct thr_draft *draft, u64 number)
{
	struct changed *changed = changed_of(draft->blocks.rb_node);

	while (changed && changed->number != number)
		changed = changed_of(number < changed->number ? changed->node.rb_left :
								changed->node.rb_right);
	return changed;
}

/* A block that was replaced is not read from below, where it may be unreadable. */
static int draft_read(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	struct thr_draft *draft = container_of(backend, struct thr_draft, backend);
	u64 end = sector + sectors, next;
	int r = 0;

	for (; !r && sector < end; data += BYTES(next - sector), sector = next) {
		struct changed *changed = find(draft, sector >> THR_BLOCK_SHIFT);

		next = round_up(sector + 1, THR_BLOCK_SECTORS);
		while (!changed && next < end && !find(draft, next >> THR_BLOCK_SHIFT))
			next += THR_BLOCK_SECTORS;
		next = min(next, end);
		if (changed)
			memcpy(data, (u8 *)&changed->block + BYTES(sector % THR_BLOCK_SECTORS),
			       BYTES(next - sector));
		else
			r = draft->below->read(draft->below, sector, next - sector, data);
	}
	return r;
}

static int draft_write(struct thr_backend *backend, u64 sector, unsigned int sectors,
		       const void *data)
{
	struct thr_draft *draft = container_of(backend, struct thr_draft, backend);
	u64 end = sector + sectors, next;

	for (; sector < end; data += BYTES(next - sector), sector = next) {
		u64 number = sector >> THR_BLOCK_SHIFT, first = number << THR_BLOCK_SHIFT;
		struct changed *changed = find(draft, number);

		next = min(first + THR_BLOCK_SECTORS, end);
		if (!changed) {
			/* A master may end in the middle of a block. */
			unsigned int there = min_t(u64, backend->sectors - first,
						   THR_BLOCK_SECTORS);

			changed = thr_zalloc(sizeof(*changed));
			if (next - sector < there &&
			    draft->below->read(draft->below, first, there, &changed->block)) {
				free(changed);
				return -EIO;
			}
			changed->number = number;
			rb_add(&changed->node, &draft->blocks, changed_less);
		}
		memcpy((u8 *)&changed->block + BYTES(sector - first), data, BYTES(next - sector));
	}
	return 0;
}

static int draft_flush(struct thr_backend *backend)
{
	return 0;
}

void thr_draft_init(struct thr_draft *draft, struct thr_backend *below)
{
	*draft = (struct thr_draft){ .backend = *below, .below = below };
	draft->backend.read = draft_read;
	draft->backend.write = draft_write;
	draft->backend.flush = draft_flush;
}

static void forget(struct thr_draft *draft, struct changed *changed)
{
	rb_erase(&changed->node, &draft->blocks);
	free(changed);
}

void thr_draft_forget(struct thr_draft *draft, u64 number)
{
	struct changed *changed = find(draft, number);

	if (changed)
		forget(draft, changed);
}

void thr_draft_discard(struct thr_draft *draft)
{
	while (draft->blocks.rb_node)
		forget(draft, changed_of(draft->blocks.rb_node));
}

int thr_draft_commit(struct thr_draft *draft,
		     bool (*chosen)(void *context, u64 number, const union thr_any_block *block),
		     void *context)
{
	struct changed *changed, *next;
	bool wrote = false;

	for (changed = changed_of(rb_first(&draft->blocks)); changed; changed = next) {
		next = changed_of(rb_next(&changed->node));
		if (!chosen(context, changed->number, &changed->block))
			continue;
		if (thr_backend_write(draft->below, changed->number, &changed->block))
			return -EIO;
		forget(draft, changed);
		wrote = true;
	}
	return wrote ? draft->below->flush(draft->below) : 0;
}

int thr_backend_read(struct thr_backend *backend, u64 number, void *block)
{
	if (number >= backend->sectors >> THR_BLOCK_SHIFT)
		return -EIO;
	return backend->read(backend, number << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, block);
}

int thr_backend_write(struct thr_backend *backend, u64 number, const void *block)
{
	if (number >= backend->sectors >> THR_BLOCK_SHIFT)
		return -EIO;
	return backend->write(backend, number << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, block);
}

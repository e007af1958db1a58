// SPDX-License-Identifier: GPL-2.0-only
/*
 * The CST caches, a page of chunks at a time, where a snapshot's chunks are.
 * An entry never changes, but "the master" stops being true with a capture.
 * Captures therefore advance a stamp, and a page with an older one is filled
 * again before it may say "the master". Writes pay nothing for open shadows.
 */

#include "pool.h"

/* A prime, which keeps the same chunks of different snapshots on different pages. */
#define STRIDE 797

struct filling {
	struct thr_source *sources;
	u64 *spans;
};

static void keep_first(void *context, const struct thr_entry *entry)
{
	struct filling *filling = context;
	unsigned int i = entry->chunk % THR_CST_PAGE_CHUNKS;

	if (entry->span < filling->spans[i]) {
		filling->spans[i] = entry->span;
		filling->sources[i] = (struct thr_source){ entry->location, entry->csum };
	}
}

static int fill(struct thr_pool *pool, struct thr_cst_page *page, u64 snapshot, u64 number)
{
	struct filling filling = { page->sources, pool->cst.spans };
	struct thr_scan scan = {
		.first = number << THR_CST_PAGE_SHIFT,
		.last = ((number + 1) << THR_CST_PAGE_SHIFT) - 1,
		.since = snapshot, .until = U64_MAX, .visit = keep_first, .context = &filling,
	};
	int r;

	memset(page->sources, 0, THR_CST_PAGE_SIZE);
	memset(pool->cst.spans, 0xff, sizeof(pool->cst.spans));
	r = thr_index_scan(pool, &scan);
	page->snapshot = r ? 0 : snapshot;
	page->number = number;
	page->stamp = pool->cst.stamps[number % THR_CST_STAMPS];
	return r;
}

static void give_memory(struct thr_pool *pool, struct thr_cst_page *page)
{
	u64 bytes = (pool->settings[THR_SET_CACHE_SIZE] << THR_SECTOR_SHIFT) / 4;

	if (bytes <= pool->cst.count * (u64)THR_CST_PAGE_SIZE)
		thr_cst_shrink(pool, 2);
	page->sources = kmalloc(THR_CST_PAGE_SIZE, GFP_NOWAIT | __GFP_NORETRY | __GFP_NOWARN);
	pool->cst.count += !!page->sources;
}

int thr_cst_lookup(struct thr_pool *pool, u64 snapshot, u64 chunk, struct thr_source *source)
{
	u64 number = chunk >> THR_CST_PAGE_SHIFT;
	struct thr_cst_page *page = &pool->cst.pages[(number + snapshot * STRIDE) % THR_CST_PAGES];
	unsigned int i = chunk % THR_CST_PAGE_CHUNKS;
	struct thr_entry entry;
	int r;

	lockdep_assert_held(&pool->lock);
	if (thr_pool_failed(pool))
		return -EIO;
	if (!page->sources)
		give_memory(pool, page);

	if (page->sources &&
	    ((page->snapshot == snapshot && page->number == number &&
	      (page->sources[i].location ||
	       page->stamp == pool->cst.stamps[number % THR_CST_STAMPS])) ||
	     !fill(pool, page, snapshot, number))) {
		*source = page->sources[i];
		return 0;
	}

	/* Without memory, or with damage that may concern other chunks only. */
	r = thr_index_find(pool, chunk, snapshot, &entry);
	*source = r ? (struct thr_source){} : (struct thr_source){ entry.location, entry.csum };
	return r == -ENOENT ? 0 : r;
}

void thr_cst_captured(struct thr_pool *pool, u64 chunk)
{
	pool->cst.stamps[(chunk >> THR_CST_PAGE_SHIFT) % THR_CST_STAMPS]++;
}

unsigned long thr_cst_shrink(struct thr_pool *pool, unsigned long pages)
{
	struct thr_cst *cst = &pool->cst;
	unsigned long freed = 0;

	while (freed < pages && cst->count) {
		struct thr_cst_page *page = &cst->pages[cst->hand++ % THR_CST_PAGES];

		if (!page->sources)
			continue;
		kfree(page->sources);
		*page = (struct thr_cst_page){};
		cst->count--;
		freed++;
	}
	return freed;
}

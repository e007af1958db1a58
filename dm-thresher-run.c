// SPDX-License-Identifier: GPL-2.0-only
/*
 * A run is a sequence of blocks of packed entries. The tree has a fence for
 * each block, under the block's last chunk and span, so one lookup there finds
 * the only block that can hold a given entry.
 */

#include "pool.h"

#define READ_AHEAD 16

/* The first columns of an entry, chunk and span, are what a run is sorted by. */
#define KEY_COLUMNS 2

static struct thr_key fence_key(u64 run, u64 chunk, u64 span)
{
	return thr_key(THR_KEY_FENCE, run, chunk, span);
}

static struct thr_key garbage_key(u64 run)
{
	return thr_key(THR_KEY_GARBAGE, THR_GARBAGE_RUN, run, 0);
}

static struct thr_key sketch_key(u64 run)
{
	return thr_key(THR_KEY_SKETCH, run, 0, 0);
}

static struct thr_disk_rows *rows_of(const void *block)
{
	return (void *)block + sizeof(struct thr_disk_header);
}

static const char *run_fault(const void *block)
{
	return thr_rows_valid(rows_of(block), THR_PAYLOAD_SIZE) ? NULL : "malformed entries";
}

/* Reads the block of the first fence from @fence on, and moves @fence there. */
static int read_fenced(struct thr_pool *pool, struct thr_key *fence, struct thr_block *block)
{
	struct thr_disk_pointer pointer;
	struct thr_disk_rows *rows;
	struct thr_entry last;
	int r;

	r = thr_tree_next(pool, fence, &pointer, sizeof(pointer)) ?:
	    thr_block_read(pool, thr_pointer_load(&pointer), THR_KIND_RUN, run_fault, block);
	if (r)
		return r;

	rows = rows_of(block->data);
	thr_rows_get(rows, le16_to_cpu(rows->count) - 1, KEY_COLUMNS, &last);
	if (last.chunk == fence->major && last.span == fence->minor &&
	    last.chunk < THR_MAX_SECTORS && last.span <= THR_MAX_ID)
		return 0;
	thr_block_release(block, false);
	return thr_damage(pool, "a block of run %llu does not match its fence",
			  thr_key_first(*fence));
}

/* The first row from @low on that is not before @chunk and @span. */
static unsigned int seek(const struct thr_disk_rows *rows, unsigned int low, u64 chunk, u64 span)
{
	unsigned int high = le16_to_cpu(rows->count), middle = low;

	/* A scan mostly wants the very next row, so that is tried first. */
	for (; low < high; middle = (low + high) / 2) {
		struct thr_entry entry;

		thr_rows_get(rows, middle, KEY_COLUMNS, &entry);
		if (entry.chunk < chunk || (entry.chunk == chunk && entry.span < span))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Moves *@chunk past what this block has to say. */
static void scan_block(const struct thr_disk_rows *rows, struct thr_scan *scan, u64 *chunk)
{
	unsigned int row = 0;

	while (*chunk <= scan->last) {
		struct thr_entry entry;

		row = seek(rows, row, *chunk, scan->since);
		if (row == le16_to_cpu(rows->count))
			return;
		thr_rows_get(rows, row++, THR_COLUMNS, &entry);
		*chunk = max(*chunk, entry.chunk);
		if (entry.chunk == *chunk && *chunk <= scan->last && entry.span >= scan->since) {
			scan->visit(scan->context, &entry);
			++*chunk;
		}
	}
}

int thr_run_scan(struct thr_pool *pool, u64 run, struct thr_scan *scan)
{
	u64 chunk = scan->first;

	while (chunk <= scan->last) {
		struct thr_key fence = fence_key(run, chunk, scan->since);
		struct thr_block block;
		int r = read_fenced(pool, &fence, &block);

		if (r)
			return r == -ENOENT ? 0 : r;
		scan_block(rows_of(block.data), scan, &chunk);
		thr_block_release(&block, false);
		if (chunk <= scan->last)
			chunk = max(chunk, fence.major + (fence.minor >= scan->since));
	}
	scan->next = min(scan->next, chunk);
	return 0;
}

void thr_run_begin(struct thr_run_writer *writer, u64 first_span, u64 last_span)
{
	writer->run = (struct thr_run){ .first_span = first_span, .last_span = last_span };
	writer->packer.count = 0;
	memset(writer->sketch, 0, sizeof(writer->sketch));
}

static int write_block(struct thr_pool *pool, struct thr_run_writer *writer)
{
	const struct thr_entry *last = &writer->rows[writer->packer.count - 1];
	struct thr_disk_pointer fence;
	struct thr_pointer pointer;
	struct thr_block block;
	int r;

	if (!writer->run.id) {
		writer->run.id = ++pool->counters[THR_LAST_RUN];
		r = thr_tree_put(pool, garbage_key(writer->run.id), NULL, 0);
		if (r)
			return r;
	}

	r = thr_block_new(pool, THR_KIND_RUN, &pointer, &block);
	if (r)
		return thr_pool_fail(pool, r, "writing the index");
	thr_rows_pack(&writer->packer, writer->rows, rows_of(block.data));
	thr_block_release(&block, true);
	pool->counters[THR_RUN_BLOCKS]++;
	writer->packer.count = 0;

	fence = thr_pointer_store(pointer);
	return thr_tree_put(pool, fence_key(writer->run.id, last->chunk, last->span), &fence,
			    sizeof(fence));
}

/* A register keeps the longest run of zero bits among the hashes sent to it. */
static void sketch_add(u8 *sketch, u64 chunk)
{
	__le64 bytes = cpu_to_le64(chunk);
	u64 hash = xxh64(&bytes, sizeof(bytes), 0);
	u8 *reg = &sketch[hash & (THR_SKETCH_SIZE - 1)];

	*reg = max_t(u8, *reg, 65 - fls64(hash | (THR_SKETCH_SIZE - 1)));
}

int thr_run_add(struct thr_pool *pool, struct thr_run_writer *writer,
		const struct thr_entry *entry)
{
	struct thr_packer *packer = &writer->packer;

	while (packer->count == THR_RUN_BLOCK_ROWS ||
	       !thr_packer_add(packer, entry, THR_PAYLOAD_SIZE)) {
		int r = write_block(pool, writer);

		if (r)
			return r;
	}
	writer->rows[packer->count - 1] = *entry;
	writer->run.entries++;
	sketch_add(writer->sketch, entry->chunk);
	return 0;
}

int thr_run_publish(struct thr_pool *pool, struct thr_run_writer *writer, struct thr_key key)
{
	struct thr_run *run = &writer->run;
	struct thr_disk_run disk;
	int r;

	if (!run->entries)
		return 0;
	r = write_block(pool, writer);
	if (!r && thr_key_type(key) == THR_KEY_OPEN)
		r = thr_tree_put(pool, sketch_key(run->id), writer->sketch, THR_SKETCH_SIZE);
	if (r)
		return r;

	disk = (struct thr_disk_run){
		.id = cpu_to_le64(run->id),
		.entries = cpu_to_le64(run->entries),
		.first_span = cpu_to_le64(run->first_span),
		.last_span = cpu_to_le64(run->last_span),
	};
	pool->counters[THR_RUN_ENTRIES] += run->entries;
	return thr_tree_put(pool, key, &disk, sizeof(disk)) ?:
	       thr_tree_delete(pool, garbage_key(run->id));
}

int thr_run_withdraw(struct thr_pool *pool, struct thr_key key, const struct thr_run *run)
{
	pool->counters[THR_RUN_ENTRIES] -= run->entries;
	return thr_tree_delete(pool, key) ?: thr_tree_delete(pool, sketch_key(run->id)) ?:
	       thr_tree_put(pool, garbage_key(run->id), NULL, 0);
}

int thr_run_shred(struct thr_pool *pool, u64 run)
{
	struct thr_key fence = fence_key(run, 0, 0);
	struct thr_disk_pointer pointer;
	int r;

	r = thr_tree_next(pool, &fence, &pointer, sizeof(pointer));
	if (r)
		return r;
	pool->counters[THR_RUN_BLOCKS]--;
	return thr_tree_delete(pool, fence) ?:
	       thr_space_free(pool, le64_to_cpu(pointer.address), 1);
}

int thr_run_next(struct thr_pool *pool, struct thr_key *key, bool climb, struct thr_run *run)
{
	struct thr_disk_run disk;
	int r;

	if (climb)
		r = thr_tree_next_until(pool, key, thr_key_type(*key), &disk, sizeof(disk));
	else
		r = thr_tree_next(pool, key, &disk, sizeof(disk));
	if (r)
		return r;

	*run = (struct thr_run){
		.id = le64_to_cpu(disk.id),
		.entries = le64_to_cpu(disk.entries),
		.first_span = le64_to_cpu(disk.first_span),
		.last_span = le64_to_cpu(disk.last_span),
	};
	if (thr_key_first(*key) >= THR_MAX_LEVELS || key->major > THR_MAX_ID || key->minor ||
	    !run->id || run->id > pool->counters[THR_LAST_RUN] || !run->entries ||
	    run->first_span > run->last_span || run->last_span > THR_MAX_ID)
		return thr_damage(pool, "the record of run %llu is malformed", run->id);
	return 0;
}

int thr_run_is_needed(struct thr_pool *pool, struct thr_key key, const struct thr_run *run)
{
	u64 newest;

	return thr_snapshot_newest(pool, run->last_span, &newest) ?:
	       newest > (thr_key_type(key) == THR_KEY_CLOSED ? run->first_span : 0);
}

static int copy_block(struct thr_pool *pool, struct thr_key fence, u64 address)
{
	struct thr_disk_pointer disk;
	struct thr_pointer pointer;
	struct thr_block from, to;
	int r = read_fenced(pool, &fence, &from);

	if (r)
		return r;
	r = thr_block_new(pool, THR_KIND_RUN, &pointer, &to);
	if (!r) {
		memcpy(rows_of(to.data), rows_of(from.data), THR_PAYLOAD_SIZE);
		thr_block_release(&to, true);
	}
	thr_block_release(&from, false);
	if (r)
		return r;
	disk = thr_pointer_store(pointer);
	return thr_tree_put(pool, fence, &disk, sizeof(disk)) ?: thr_space_free(pool, address, 1);
}

int thr_run_renew(struct thr_pool *pool, struct thr_key *fence, thr_unfit_t unfit)
{
	struct thr_disk_pointer pointer;
	int r = thr_tree_next(pool, fence, &pointer, sizeof(pointer));

	if (r && r != -ENOENT)
		thr_tree_skip(pool, fence);
	if (r)
		return r;
	if (unfit(pool, thr_pointer_load(&pointer), THR_KIND_RUN))
		r = copy_block(pool, *fence, le64_to_cpu(pointer.address));
	if (!++fence->minor && !++fence->major)
		fence->head++;
	return r;
}

static void read_ahead(struct thr_pool *pool, struct thr_key fence)
{
	struct thr_disk_pointer pointer;
	unsigned int i;

	for (i = 0; i < READ_AHEAD &&
	     !thr_tree_next(pool, &fence, &pointer, sizeof(pointer)); i++) {
		thr_block_prefetch(pool, le64_to_cpu(pointer.address));
		fence.minor++;
	}
}

static int load_block(struct thr_pool *pool, struct thr_run_reader *reader)
{
	struct thr_block block;
	int r;

	if (!(reader->blocks++ % READ_AHEAD))
		read_ahead(pool, reader->fence);
	r = read_fenced(pool, &reader->fence, &block);
	if (r) {
		reader->done = true;
		return r == -ENOENT ? 0 : r;
	}
	memcpy(reader->rows, rows_of(block.data), sizeof(reader->rows));
	thr_block_release(&block, false);
	reader->fence.minor++;
	reader->row = 0;
	thr_rows_get((void *)reader->rows, 0, THR_COLUMNS, &reader->entry);
	return 0;
}

int thr_run_open(struct thr_pool *pool, struct thr_run_reader *reader, u64 run)
{
	reader->fence = fence_key(run, 0, 0);
	reader->done = false;
	reader->blocks = 0;
	return load_block(pool, reader);
}

int thr_run_advance(struct thr_pool *pool, struct thr_run_reader *reader)
{
	const struct thr_disk_rows *rows = (void *)reader->rows;
	struct thr_entry *entry = &reader->entry, last = *entry;
	int r = 0;

	if (++reader->row < le16_to_cpu(rows->count))
		thr_rows_get(rows, reader->row, THR_COLUMNS, entry);
	else
		r = load_block(pool, reader);

	if (r || reader->done || entry->chunk > last.chunk ||
	    (entry->chunk == last.chunk && entry->span > last.span))
		return r;
	return thr_damage(pool, "run %llu is out of order", thr_key_first(reader->fence));
}

int thr_sketch_merge(struct thr_pool *pool, u64 run, u8 *sketch)
{
	int r = thr_tree_get(pool, sketch_key(run), pool->value, THR_SKETCH_SIZE);
	unsigned int i;

	if (r == -ENOENT)
		return thr_damage(pool, "run %llu has no sketch", run);
	for (i = 0; !r && i < THR_SKETCH_SIZE; i++)
		sketch[i] = max(sketch[i], pool->value[i]);
	return r;
}

/*
 * HyperLogLog's plain estimate, good to about 3%. It runs high for fewer than
 * 2,500 chunks, where a window of the minimum size is redundant anyway.
 */
u64 thr_sketch_distinct(const u8 *sketch)
{
	const u64 scale = 756000;	/* 0.721 * THR_SKETCH_SIZE squared */
	const unsigned int point = 40;
	unsigned int i;
	u64 sum = 0;

	for (i = 0; i < THR_SKETCH_SIZE; i++)
		sum += BIT_ULL(point - min_t(unsigned int, sketch[i], point));
	return div64_u64(scale << point, sum);
}

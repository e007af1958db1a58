// SPDX-License-Identifier: GPL-2.0-only
/*
 * Packs entries into the rows of a table, for runs and for lists in the tree.
 * It has nothing to do with dm-thresher-row.c, which is redirect-on-write.
 *
 * Entries that are stored together differ little, so each column keeps only
 * the bytes in which they do. Rows have one size, and can be bisected.
 */

#include "pool.h"

static_assert(sizeof(struct thr_disk_rows) + THR_PART_ROWS * sizeof(struct thr_entry) <=
	      THR_MAX_VALUE);

static unsigned int width_of(u64 range)
{
	return DIV_ROUND_UP(fls64(range), 8);
}

bool thr_packer_add(struct thr_packer *packer, const struct thr_entry *entry, size_t size)
{
	struct thr_entry low = *entry, high = *entry;
	size_t row = 0;
	unsigned int i;

	for (i = 0; packer->count && i < THR_COLUMNS; i++) {
		low.column[i] = min(low.column[i], packer->low.column[i]);
		high.column[i] = max(high.column[i], packer->high.column[i]);
		row += width_of(high.column[i] - low.column[i]);
	}
	if (sizeof(struct thr_disk_rows) + row * (packer->count + 1) > size)
		return false;

	packer->low = low;
	packer->high = high;
	packer->count++;
	return true;
}

size_t thr_rows_pack(const struct thr_packer *packer, const struct thr_entry *entries,
		     struct thr_disk_rows *rows)
{
	u8 *out = rows->data;
	unsigned int row, i;

	for (i = 0; i < THR_COLUMNS; i++) {
		rows->base[i] = cpu_to_le64(packer->low.column[i]);
		rows->width[i] = width_of(packer->high.column[i] - packer->low.column[i]);
	}
	rows->count = cpu_to_le16(packer->count);

	for (row = 0; row < packer->count; row++) {
		for (i = 0; i < THR_COLUMNS; i++) {
			u64 value = entries[row].column[i] - packer->low.column[i];
			unsigned int bytes;

			for (bytes = rows->width[i]; bytes; bytes--, value >>= 8)
				*out++ = value;
		}
	}
	return out - (u8 *)rows;
}

static size_t row_size(const struct thr_disk_rows *rows)
{
	size_t size = 0;
	unsigned int i;

	for (i = 0; i < THR_COLUMNS; i++)
		size += rows->width[i];
	return size;
}

bool thr_rows_valid(const struct thr_disk_rows *rows, size_t size)
{
	unsigned int i;

	if (size < sizeof(*rows) || !rows->count)
		return false;
	for (i = 0; i < THR_COLUMNS; i++)
		if (rows->width[i] > sizeof(u64))
			return false;
	return row_size(rows) * le16_to_cpu(rows->count) <= size - sizeof(*rows);
}

void thr_rows_get(const struct thr_disk_rows *rows, unsigned int row, unsigned int columns,
		  struct thr_entry *entry)
{
	const u8 *in = rows->data + row * row_size(rows);
	unsigned int i;

	for (i = 0; i < columns; i++) {
		unsigned int bytes = rows->width[i];
		u64 value = 0;

		while (bytes--)
			value = value << 8 | in[bytes];
		entry->column[i] = le64_to_cpu(rows->base[i]) + value;
		in += rows->width[i];
	}
}

int thr_part_read(struct thr_pool *pool, struct thr_key key, struct thr_part *part)
{
	struct thr_disk_rows *rows = (void *)pool->value;
	int size = thr_tree_get_any(pool, key, rows);

	part->count = 0;
	if (size < 0)
		return size == -ENOENT ? 0 : size;
	if (!thr_rows_valid(rows, size) || le16_to_cpu(rows->count) > THR_PART_ROWS)
		return thr_damage(pool, "a list of entries is malformed");

	for (; part->count < le16_to_cpu(rows->count); part->count++)
		thr_rows_get(rows, part->count, THR_COLUMNS, &part->entries[part->count]);
	return 0;
}

int thr_part_write(struct thr_pool *pool, struct thr_key key, const struct thr_part *part)
{
	struct thr_disk_rows *rows = (void *)pool->value;
	struct thr_packer packer = {};
	unsigned int i;

	if (!part->count)
		return thr_tree_delete(pool, key);

	for (i = 0; i < part->count; i++)
		thr_packer_add(&packer, &part->entries[i], THR_MAX_VALUE);
	return thr_tree_put(pool, key, rows, thr_rows_pack(&packer, part->entries, rows));
}

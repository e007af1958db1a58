// SPDX-License-Identifier: GPL-2.0-only
/* A plain array of stamps, and the list of writes that a power cut may undo. */

#include <stdlib.h>

#include "content.h"
#include "tap.h"

#define WORDS (BYTES(1) / sizeof(u64))

/* Words that differ between stamps, in a sector that is like its other versions. */
#define OWN_WORDS 3

/*
 * The first word names the sector and the stamp. Most stamps leave the rest of
 * a sector alike, so that diffs are small; some do not, and some compress alone.
 */
static void fill_sector(u64 *word, u64 sector, u32 stamp)
{
	const u64 odd = 0x9e3779b97f4a7c15ULL, name = sector << 32 | stamp;
	u64 rest = stamp % 14 == 4 ? name : stamp % 22 == 6 ? 0 : sector + 1;
	unsigned int i;

	for (i = 0; i < OWN_WORDS; i++)
		word[i] = name + name * odd * i;
	for (; i < WORDS; i++)
		word[i] = rest * odd * i;
}

void stamp_fill(void *data, u64 sector, unsigned int sectors, u32 stamp)
{
	if (stamp & STAMP_ZERO) {
		memset(data, 0, BYTES(sectors));
		return;
	}
	for (; sectors; sectors--, data += BYTES(1))
		fill_sector(data, sector++, stamp);
}

u32 stamp_of(const void *data, u64 sector)
{
	u32 stamp = *(const u64 *)data ?: STAMP_ZERO;
	u64 wanted[WORDS];

	stamp_fill(wanted, sector, 1, stamp);
	return memcmp(data, wanted, sizeof(wanted)) ? STAMP_GARBAGE : stamp;
}

struct content *content_copy(const struct content *content, u64 sectors)
{
	struct content *copy = must_alloc(1, offsetof(struct content, cells[sectors]));

	copy->users = 1;
	copy->sectors = sectors;
	if (!content)
		return copy;
	memcpy(copy->cells, content->cells, min(sectors, content->sectors) * sizeof(struct cell));
	copy->count = content->count;
	if (copy->count) {
		copy->unflushed = must_alloc(copy->count, sizeof(struct write));
		memcpy(copy->unflushed, content->unflushed, copy->count * sizeof(struct write));
	}
	return copy;
}

struct content *content_share(struct content *content)
{
	content->users++;
	return content;
}

void content_put(struct content *content)
{
	if (!content || --content->users)
		return;
	free(content->unflushed);
	free(content);
}

void content_begin_write(struct content *content, u64 sector, unsigned int sectors, u32 stamp,
			 u64 span)
{
	content->unflushed = reallocarray(content->unflushed, content->count + 1,
					  sizeof(struct write));
	expect(content->unflushed);
	content->unflushed[content->count++] = (struct write){ sector, sectors, stamp };
	content_touch(content, (struct stretch){ sector, sectors }, span);
}

static struct write *find_write(struct content *content, u32 stamp)
{
	struct write *write = content->unflushed;

	while (write->stamp != stamp)
		write++;
	return write;
}

void content_end_write(struct content *content, u32 stamp, bool durable)
{
	struct write *write = find_write(content, stamp);
	unsigned int i;

	write->acknowledged = true;
	for (i = 0; i < write->sectors; i++) {
		content->cells[write->sector + i].stamp = stamp;
		if (durable)
			content->cells[write->sector + i].durable = stamp;
	}
}

void content_fail_write(struct content *content, u32 stamp)
{
	struct write *write = find_write(content, stamp);
	unsigned int i;

	write->acknowledged = true;
	for (i = 0; i < write->sectors; i++) {
		content->cells[write->sector + i].stamp = STAMP_ANY;
		content->cells[write->sector + i].durable = STAMP_ANY;
	}
}

void content_begin_flush(struct content *content)
{
	unsigned int i;

	for (i = 0; i < content->count; i++)
		content->unflushed[i].covered = content->unflushed[i].acknowledged;
}

void content_end_flush(struct content *content)
{
	unsigned int kept = 0, i, n;

	for (i = 0; i < content->count; i++) {
		struct write write = content->unflushed[i];
		struct cell *cells = &content->cells[write.sector];

		if (!write.covered)
			content->unflushed[kept++] = write;
		for (n = 0; write.covered && n < write.sectors; n++)
			if (cells[n].stamp != STAMP_ANY)
				cells[n].durable = max(cells[n].durable, write.stamp);
	}
	content->count = kept;
}

bool stamp_matches(u32 written, u32 found)
{
	if (written == STAMP_ANY)
		return found != STAMP_GARBAGE;
	return found == (written & STAMP_ZERO ? STAMP_ZERO : written);
}

bool content_is(const struct content *content, u64 sector, u32 stamp)
{
	return stamp_matches(content->cells[sector].stamp, stamp);
}

bool content_may_be(const struct content *content, u64 sector, u32 stamp)
{
	u32 durable = content->cells[sector].durable;
	unsigned int i;

	if (stamp_matches(durable, stamp))
		return true;
	for (i = 0; i < content->count; i++) {
		const struct write *write = &content->unflushed[i];

		if (sector - write->sector < write->sectors && write->stamp > durable &&
		    stamp_matches(write->stamp, stamp))
			return true;
	}
	return false;
}

static u64 end_of(const struct content *content, struct stretch where)
{
	return min(where.sector + where.sectors, content->sectors);
}

bool content_differs(const struct content *one, const struct content *other, struct stretch where)
{
	u64 sector;

	for (sector = where.sector; sector < min(end_of(one, where), other->sectors); sector++) {
		u32 a = one->cells[sector].stamp, b = other->cells[sector].stamp;

		if (a != b && a != STAMP_ANY && b != STAMP_ANY && !(a & b & STAMP_ZERO))
			return true;
	}
	return false;
}

bool content_has_data(const struct content *content, struct stretch where)
{
	u64 sector;

	for (sector = where.sector; sector < end_of(content, where); sector++)
		if (content->cells[sector].stamp != STAMP_ANY &&
		    !(content->cells[sector].stamp & STAMP_ZERO))
			return true;
	return false;
}

bool content_was_touched(const struct content *content, struct stretch where, u64 since)
{
	u64 sector;

	for (sector = where.sector; sector < end_of(content, where); sector++)
		if (content->cells[sector].touched >= since)
			return true;
	return false;
}

void content_touch(struct content *content, struct stretch where, u64 span)
{
	u64 sector;

	for (sector = where.sector; sector < end_of(content, where); sector++)
		content->cells[sector].touched = span;
}

void content_spoil(struct content *content, struct stretch chunk, u32 last_stamp)
{
	u64 sector;

	for (sector = chunk.sector; sector < end_of(content, chunk); sector++)
		content->cells[sector].spoilt = last_stamp + 2;
}

bool content_may_be_lost(const struct content *content, struct stretch where, bool crashed)
{
	u64 sector;

	for (sector = where.sector; sector < end_of(content, where); sector++) {
		const struct cell *cell = &content->cells[sector];

		if ((crashed ? cell->durable : cell->stamp) < cell->spoilt)
			return true;
	}
	return false;
}

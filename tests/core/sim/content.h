/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What a volume, a snapshot or an overlay should hold. Each write has a stamp,
 * and a sector's data follows from its number and its stamp.
 */
#ifndef THRESHER_SIM_CONTENT_H
#define THRESHER_SIM_CONTENT_H

#include "format.h"

#define BYTES(sectors)	((size_t)(sectors) << THR_SECTOR_SHIFT)

/* Stamps rise with time. Odd ones write zeros. */
#define STAMP_ZERO	1U
#define STAMP_GARBAGE	U32_MAX
#define STAMP_ANY	0U	/* nothing is promised */

struct cell {
	u32 stamp;	/* of the last acknowledged write */
	u32 durable;	/* of the last that a power cut must not undo */
	u32 touched;	/* the span in which a write last began */
	u32 spoilt;	/* with an older stamp, its chunk may read as an error */
};

/* It may reach past the end of a content. */
struct stretch {
	u64 sector;
	unsigned int sectors;
};

struct write {
	u64 sector;
	unsigned int sectors;
	u32 stamp;
	bool acknowledged;
	bool covered;	/* by the flush in progress */
};

struct content {
	unsigned int users;
	u64 sectors;
	struct write *unflushed;
	unsigned int count;
	struct cell cells[];
};

void stamp_fill(void *data, u64 sector, unsigned int sectors, u32 stamp);
/* Returns STAMP_ZERO for zeros, and STAMP_GARBAGE for what no write left here. */
u32 stamp_of(const void *data, u64 sector);

/* May grow or shrink it, and @content may be NULL. New cells are blank. */
struct content *content_copy(const struct content *content, u64 sectors);
struct content *content_share(struct content *content);
void content_put(struct content *content);

void content_begin_write(struct content *content, u64 sector, unsigned int sectors, u32 stamp,
			 u64 span);
void content_end_write(struct content *content, u32 stamp, bool durable);
/* Nothing is promised for its sectors until they are written again. */
void content_fail_write(struct content *content, u32 stamp);
void content_begin_flush(struct content *content);
void content_end_flush(struct content *content);

/* Would a write with stamp @written be read back as @found? */
bool stamp_matches(u32 written, u32 found);
bool content_is(const struct content *content, u64 sector, u32 stamp);
/* Could a power cut leave this? */
bool content_may_be(const struct content *content, u64 sector, u32 stamp);

/* These two say yes only if it is certain. */
bool content_differs(const struct content *one, const struct content *other, struct stretch where);
bool content_has_data(const struct content *content, struct stretch where);
/* Did a write begin there, in span @since or later? */
bool content_was_touched(const struct content *content, struct stretch where, u64 since);
void content_touch(struct content *content, struct stretch where, u64 span);
/* From now on a chunk may be lost, until all of it has stamps after @last_stamp. */
void content_spoil(struct content *content, struct stretch chunk, u32 last_stamp);
bool content_may_be_lost(const struct content *content, struct stretch where, bool crashed);

#endif

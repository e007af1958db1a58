/* SPDX-License-Identifier: GPL-2.0-only */
/* The pool's space, as one stream that is being received uses it. These return a status. */
#ifndef THRESHER_BUDGET_H
#define THRESHER_BUDGET_H

#include "active.h"
#include "stream.h"

/* In bytes of the pool. */
struct bill {
	u64 now;	/* for writes that are still to come */
	u64 later;	/* for putting the content back, after the new snapshot */
	u64 slack;	/* that a write asks for, and gives back */
	u64 end;	/* of the volume: the chunks before it have been looked at */
	size_t skipped;	/* so many of @paid end before that */
};

struct budget {
	struct volume *volume;
	struct stream *stream;
	int fd;			/* of the volume, for direct I/O */
	bool put_back;		/* as for --snapshot-only */

	bool watching;		/* a write could evict, and the stream is not verified yet */
	struct bill bill;
	struct extents paid;	/* the chunks that the return to the base writes */
	u8 *buffer;
	int input, spool;	/* while the stream is read from a spool; else -1 */
};

/* For a volume that has snapshots. Without it, the other calls do nothing. */
int budget_open(struct budget *budget);
void budget_close(struct budget *budget);

/* What will be written before the stream's data, in rising order and by STREAM_MAX_DATA. */
int budget_count(struct budget *budget, u64 offset, const u8 *data, size_t length);
/* These two return once there is room: for that; and for the first @length of @extent. */
int budget_start(struct budget *budget);
int budget_admit(struct budget *budget, const struct stream_extent *extent, size_t length);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The stream of send and receive; Documentation/stream.rst has the format.
 * Nothing here prints or exits. A call that fails returns -EILSEQ for a bad
 * stream, -EOPNOTSUPP for one of a later release, or another negative errno,
 * and leaves the cause in @error.
 */
#ifndef THRESHER_STREAM_H
#define THRESHER_STREAM_H

#include "text.h"

#define GUID_SIZE	16
#define STREAM_MAX_DATA	1048576U

struct stream_header {
	u64 size;		/* of the snapshot, in bytes */
	u64 covered;		/* the sum of the extents' lengths */
	s64 time;
	unsigned int rank;
	bool compressed;
	u8 guid[GUID_SIZE];
	u8 base[GUID_SIZE];	/* all zero in a full stream */
	char name[SNAPSHOT_NAME_SIZE];
	char base_name[SNAPSHOT_NAME_SIZE];
};

struct stream_extent {
	u64 offset, length;
	const u8 *data;		/* NULL for zeroes; good until the next call */
};

struct stream {
	int fd;
	int copy;		/* gets all that is read, unless it is -1 */
	bool copy_failed;
	char error[160];
	u64 position;		/* bytes of the stream so far */
	u64 covered;		/* bytes of the snapshot so far */
	struct stream_header header;

	u64 chain;		/* the last header's checksum */
	u64 end;		/* of the last extent */
	u64 zeroes;		/* before @end, not yet written */
	u8 *stored, *plain;
	int level;
};

static inline bool stream_is_full(const struct stream_header *header)
{
	return is_zero(header->base, GUID_SIZE);
}

/* It must be destroyed even if this fails. @fd stays open. */
int stream_init(struct stream *stream, int fd);
void stream_destroy(struct stream *stream);

/* Makes @ahead, which has had stream_init(), read on from where @stream is. */
void stream_follow(struct stream *ahead, const struct stream *stream);

/* Streams may follow each other. Returns 1, or 0 if the input ends before another. */
int stream_read_header(struct stream *stream);
/* Returns 1 with a verified extent, or 0 once the whole stream is verified. */
int stream_read_extent(struct stream *stream, struct stream_extent *extent);

/* @level is zstd's, and matters only if the header says compressed. */
int stream_write_header(struct stream *stream, const struct stream_header *header, int level);
/* In rising order, whole sectors, and at most STREAM_MAX_DATA at a time. */
int stream_write_data(struct stream *stream, u64 offset, const u8 *data, size_t length);
int stream_write_end(struct stream *stream);

#endif

// SPDX-License-Identifier: GPL-2.0-only
/*
 * send reads a snapshot, or what changed since its base, through a shadow of its
 * own. That is evictable, so that a reader who stalls cannot fill the pool for good.
 */

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "bases.h"
#include "commands.h"
#include "progress.h"
#include "shadow.h"
#include "transfer.h"

#define DEFAULT_LEVEL	3
#define MAX_LEVEL	19

struct sending {
	struct volume *volume;
	struct snapshot *snapshot, *base;
	struct stream_header header;
	struct extents extents;
	struct reader reader;
	int level;
};

/* A volume that received a snapshot may be larger than the snapshot was. */
static int find_extents(struct sending *sending, u64 base_size)
{
	u64 size = sending->header.size, shared = min(base_size, size);
	struct extents changes = {};
	size_t i;
	int r = sending->base ? volume_changes(sending->volume, sending->base->id,
					       sending->snapshot->id, &changes) : 0;

	for (i = 0; i < changes.count && changes.extents[i].start < shared; i++)
		extents_add(&sending->extents, changes.extents[i].start,
			    min(changes.extents[i].length, shared - changes.extents[i].start));
	extents_add(&sending->extents, shared, size - shared);
	sending->header.covered = sending->extents.total;
	free(changes.extents);
	return r;
}

static int describe(struct sending *sending)
{
	struct stream_header *header = &sending->header;
	struct identity identity, base = {};
	struct identities identities;
	int r = identities_load(sending->volume, &identities);

	if (!r) {
		identity = identify(&identities, sending->snapshot);
		memcpy(header->guid, identity.guid, GUID_SIZE);
		copy_text(header->name, sending->snapshot->name, sizeof(header->name));
		header->size = identity.size;
		header->time = sending->snapshot->time;
		header->rank = sending->snapshot->rank;
		header->compressed = sending->level;
	}
	if (!r && sending->base) {
		base = identify(&identities, sending->base);
		memcpy(header->base, base.guid, GUID_SIZE);
		copy_text(header->base_name, sending->base->name, sizeof(header->base_name));
	}
	free(identities.notes.notes);
	return r ?: find_extents(sending, base.size);
}

static int send_extent(struct sending *sending, struct stream *stream, u8 *buffer,
		       const struct extent *extent)
{
	u64 offset = extent->start, end = offset + extent->length;

	while (offset < end) {
		size_t length = min_t(u64, end - offset, STREAM_MAX_DATA);
		int r = reader_read(&sending->reader, buffer, offset, length);

		if (r)
			return r;
		r = stream_write_data(stream, offset, buffer, length);
		if (r)
			return stream_fail(stream, r);
		offset += length;
		progress_show("Sending", stream->covered, sending->header.covered);
	}
	return 0;
}

static int send_to(struct sending *sending, int fd)
{
	u8 *buffer = direct_buffer(STREAM_MAX_DATA);
	struct stream stream;
	size_t i;
	int r = stream_init(&stream, fd) ?:
		stream_write_header(&stream, &sending->header, sending->level);

	if (r)
		r = stream_fail(&stream, r);
	for (i = 0; !r && i < sending->extents.count; i++)
		r = send_extent(sending, &stream, buffer, &sending->extents.extents[i]);
	/* Even if all of it was read: the other side would take it for the next base. */
	r = r ?: reader_check(&sending->reader);
	if (!r) {
		r = stream_write_end(&stream);
		r = r ? stream_fail(&stream, r) : 0;
	}
	progress_erase();
	stream_destroy(&stream);
	free(buffer);
	return r;
}

/* The file appears whole, or not at all. */
static int send_to_file(struct sending *sending, const char *path)
{
	char *draft = format_text("%s.partial.XXXXXX", path);
	int fd = mkostemp(draft, O_CLOEXEC);
	int r = fd < 0 ? fail_errno("cannot create %s", path) : send_to(sending, fd);

	return draft_finish(fd, draft, path, r) ?:
	       bases_mark_sent(sending->volume, sending->snapshot);
}

static int check_output(const struct args *args, const char *path)
{
	struct stat info;

	if (!path && isatty(STDOUT_FILENO))
		return advise(fail(STATUS_USAGE, "a stream cannot go to a terminal"),
			      "Pipe it to 'thresher receive', or give --output FILE.");
	if (!path || lstat(path, &info))
		return 0;
	if (!S_ISREG(info.st_mode))
		return advise(fail(STATUS_USAGE, "%s is not a regular file", path),
			      "Redirect the output to it instead.");
	if (!arg(args, "force"))
		return advise(fail(STATUS_REFUSED, "%s exists", path), "--force replaces it.");
	return 0;
}

static int parse_level(const struct args *args, int *level)
{
	const char *text = arg(args, "level");
	u64 number = arg(args, "compress") ? DEFAULT_LEVEL : 0;

	if (text && (!parse_number(text, &number) || !number || number > MAX_LEVEL))
		return fail(STATUS_USAGE, "bad level '%s': use 1 to %u", text, MAX_LEVEL);
	*level = (int)number;
	return 0;
}

static int send_selected(struct sending *sending, struct selection *selection, const char *path)
{
	int r = selection_one_volume(selection);

	sending->volume = selection->volumes;
	sending->snapshot = selection->targets[0].snapshot;
	sending->base = selection->count > 1 ? selection->targets[1].snapshot : NULL;
	if (!r && sending->base && sending->base->id >= sending->snapshot->id)
		r = fail(STATUS_USAGE, "the base, %s, must be older than %s", sending->base->label,
			 sending->snapshot->label);
	r = r ?: reader_open(&sending->reader, sending->volume, sending->snapshot, true) ?:
	    describe(sending) ?:
	    (path ? send_to_file(sending, path) : send_to(sending, STDOUT_FILENO));
	reader_close(&sending->reader);
	free(sending->extents.extents);
	return r;
}

static int send_snapshot(const struct args *args)
{
	const char *base = arg(args, "incremental"), *path = arg(args, "output");
	struct sending sending = { .reader = NO_READER };
	struct selection selection = {};
	char *operands[2] = { args->operands[0] };
	int r;

	if (base)
		operands[1] = format_text("%s%s", strchr(base, '@') ? "" : "@", base);
	if (path && !strcmp(path, "-"))
		path = NULL;
	signal(SIGPIPE, SIG_IGN);
	r = parse_level(args, &sending.level) ?: check_output(args, path) ?:
	    select_snapshots(&selection, operands, base ? 2 : 1) ?:
	    send_selected(&sending, &selection, path);
	selection_free(&selection);
	free(operands[1]);
	return r;
}

const struct command send_command = {
	"send", "NAME@SNAP", "write a snapshot as a stream, for a pipe, ssh or a file",
	"Example: thresher send -i home@mon home@tue | ssh backup thresher receive home",
	1, 1,
	FLAGS({ "incremental", 'i', "NAME@BASE", "only what changed since this older snapshot" },
	      { "compress", 'z', NULL, "compress it with zstd" },
	      { "level", 0, "N", "compress at this level, 1 to 19; -z is 3" },
	      { "output", 'o', "FILE", "write it to a new file, and mark the snapshot sent" },
	      { "force", 'f', NULL, "replace FILE if it exists" }),
	send_snapshot,
};

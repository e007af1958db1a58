// SPDX-License-Identifier: GPL-2.0-only
/*
 * send and verify.
 */

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "commands.h"
#include "notes.h"
#include "progress.h"
#include "shadow.h"
#include "table.h"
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

int stream_fail(const struct stream *stream, int error)
{
	int r = fail(status_of_errno(-error), "%s", stream->error);

	if (error == -EOPNOTSUPP)
		print_advice("A later release of thresher wrote it; upgrade this one.");
	return r;
}

int stream_open_input(const char *path, int *fd)
{
	*fd = path && strcmp(path, "-") != 0 ? open(path, O_RDONLY | O_CLOEXEC) : STDIN_FILENO;
	if (*fd < 0)
		return fail_errno("cannot open %s", path);
	if (isatty(*fd))
		return advise(fail(STATUS_USAGE, "a stream cannot come from a terminal"),
			      "Pipe it from 'thresher send', or name a file.");
	return 0;
}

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
	       notes_mark_sent(sending->volume, sending->snapshot);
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
	r = r ?: reader_open(&sending->reader, sending->volume, sending->snapshot) ?:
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

static const struct column stream_columns[] = {
	{ "name", "name" },
	{ "kind", "kind" },
	{ "base", "base_name" },
	{ "time", "time", CELL_TIME },
	{ "size", "size_bytes", CELL_SIZE },
	{ "data", "data_bytes", CELL_SIZE },
	{ "stream", "stream_bytes", CELL_SIZE },
	{ "rank", "rank", CELL_NUMBER, true },
	{ "guid", "guid", CELL_TEXT, true },
	{ "base_guid", "base_guid", CELL_TEXT, true },
	{}
};

static void put_stream(json_object *row, const struct stream_header *header, u64 length)
{
	bool full = stream_is_full(header);

	put_text(row, "name", header->name);
	put_text(row, "kind", full ? "full" : "incremental");
	put_text(row, "base_name", header->base_name);
	put_time(row, header->time);
	put_number(row, "rank", header->rank);
	put_number(row, "size_bytes", header->size);
	put_number(row, "data_bytes", header->covered);
	put_number(row, "stream_bytes", length);
	put_bool(row, "compressed", header->compressed);
	put_text(row, "guid", UUID_TEXT(header->guid));
	put_text(row, "base_guid", full ? NULL : UUID_TEXT(header->base));
}

static int verify_input(int fd, json_object *rows)
{
	struct stream_extent extent;
	struct stream stream;
	u64 start = 0;
	int r = stream_init(&stream, fd);

	while (!r && (r = stream_read_header(&stream)) > 0) {
		while ((r = stream_read_extent(&stream, &extent)) > 0)
			progress_show("Verifying", stream.covered, stream.header.covered);
		if (!r)
			put_stream(new_row(rows), &stream.header, stream.position - start);
		start = stream.position;
	}
	progress_erase();
	r = r ? stream_fail(&stream, r) : 0;
	stream_destroy(&stream);
	return r;
}

static int verify(const struct args *args)
{
	json_object *rows = need(json_object_new_array());
	int status = 0;
	size_t i;

	for (i = 0; i < max(args->count, 1U); i++) {
		const char *path = args->count ? args->operands[i] : NULL;
		int fd, r = stream_open_input(path, &fd) ?: verify_input(fd, rows);

		if (r && fd >= 0 && args->count > 1)
			print_advice("That is %s.", path);
		if (fd > STDIN_FILENO)
			close(fd);
		status = status ?: r;
	}
	return print_table(args, "streams", stream_columns, rows) ?: status;
}

const struct command verify_command = {
	"verify", "[FILE...]", "check stored streams, and say what they hold",
	"Without FILE it reads standard input. It needs neither root nor the module.",
	0, MANY, TABLE_FLAGS(), verify,
};

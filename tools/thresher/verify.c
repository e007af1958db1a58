// SPDX-License-Identifier: GPL-2.0-only
/* verify: reads streams as receive does, and writes nothing. */

#include <unistd.h>

#include "commands.h"
#include "progress.h"
#include "table.h"
#include "transfer.h"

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

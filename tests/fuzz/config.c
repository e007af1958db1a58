// SPDX-License-Identifier: GPL-2.0-only
/*
 * The parsers of a volume's two files, and of numbers as people write them. A
 * refusal must give a cause, and a record must read back as it was printed.
 */

#include "../../tools/thresher/config.h"
#include "../../tools/thresher/text.h"
#include "fuzz.h"

static FILE *open_text(const void *text, size_t size)
{
	FILE *file = size ? fmemopen((void *)text, size, "r") : fopen("/dev/null", "r");

	require(file);
	return file;
}

static bool read_record(const void *text, size_t size, struct record *record)
{
	struct keyfile_error error = {};
	FILE *file = open_text(text, size);
	bool good = record_parse(file, record, &error);

	require(good || *error.text);
	fclose(file);
	return good;
}

static void try_record(const u8 *data, size_t size)
{
	static struct record record, again;
	unsigned int i;
	FILE *file;
	char *text;

	if (!read_record(data, size, &record))
		return;
	require(chunk_is_valid(record.chunk) && mode_is_valid(record.mode) && *record.master);
	require(record.count && record.count <= MAX_MEMBERS);

	file = open_memstream(&text, &size);
	require(file);
	record_print(file, &record);
	fclose(file);
	require(read_record(text, size, &again));
	require(again.count == record.count && again.chunk == record.chunk);
	require(!strcmp(again.master, record.master));
	for (i = 0; i < record.count; i++)
		require(!strcmp(again.members[i].spec, record.members[i].spec));
	free(text);
}

static void try_rotation(const u8 *data, size_t size)
{
	struct keyfile_error error = {};
	FILE *file = open_text(data, size);
	static struct rotation rotation;

	if (rotation_parse(file, &rotation, &error))
		require(rotation.policy.frequent_period &&
			!(3600 % rotation.policy.frequent_period));
	else
		require(*error.text);
	fclose(file);
}

static void try_words(const u8 *data, size_t size)
{
	char *text = strndup((const char *)data, size), *rest = text, *word;
	u64 number;

	while ((word = strsep(&rest, "=\n"))) {
		if (parse_size(word, 'm', &number))
			require(*SIZE_TEXT(number));
		if (parse_duration(word, &number))
			require(*DURATION_TEXT(number));
	}
	free(text);
}

int fuzz_one(const u8 *data, size_t size)
{
	try_record(data, size);
	try_rotation(data, size);
	try_words(data, size);
	return 0;
}

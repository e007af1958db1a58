// SPDX-License-Identifier: GPL-2.0-only
/* Prints rows as JSON with json-c, or aligned with libsmartcols. */

#include <libsmartcols/libsmartcols.h>
#include <strings.h>

#include "table.h"
#include "text.h"

#define MAX_COLUMNS 32

/* What the options ask for. */
struct choice {
	const struct column *columns[MAX_COLUMNS];
	unsigned int count;
	bool bytes;
};

json_object *new_row(json_object *rows)
{
	json_object *row = need(json_object_new_object());

	json_object_array_add(rows, row);
	return row;
}

void put_number(json_object *row, const char *key, u64 value)
{
	json_object_object_add(row, key, need(json_object_new_uint64(value)));
}

void put_text(json_object *row, const char *key, const char *text)
{
	json_object_object_add(row, key, text && *text ? need(json_object_new_string(text)) : NULL);
}

void put_bool(json_object *row, const char *key, bool value)
{
	json_object_object_add(row, key, need(json_object_new_boolean(value)));
}

void put_time(json_object *row, s64 time)
{
	char text[TEXT_SIZE];
	size_t length = strlen(time_text(text, time, "%FT%T%z"));

	/* The offset needs a colon, like the time before it. */
	if (*text != '@') {
		memmove(text + length - 1, text + length - 2, 3);
		text[length - 2] = ':';
	}
	json_object_object_add(row, "time", need(json_object_new_int64(time)));
	put_text(row, "date", text);
}

void put_words(json_object *row, const char *key, const char *list)
{
	json_object *words = need(json_object_new_array());

	while (*list) {
		int length = (int)strcspn(list, ",");

		json_object_array_add(words, need(json_object_new_string_len(list, length)));
		list += length + !!list[length];
	}
	json_object_object_add(row, key, words);
}

void print_json(json_object *object)
{
	puts(json_object_to_json_string_ext(object, JSON_C_TO_STRING_PRETTY |
					    JSON_C_TO_STRING_SPACED |
					    JSON_C_TO_STRING_NOSLASHESCAPE));
	json_object_put(object);
}

static int unknown_column(const struct column *columns, const char *name, int length)
{
	char known[512] = "";
	size_t used = 0;

	for (; columns->name && used < sizeof(known); columns++)
		used += snprintf(known + used, sizeof(known) - used, " %s", columns->name);
	return advise(fail(STATUS_USAGE, "there is no column '%.*s'", length, name),
		      "The columns are:%s", known);
}

static int choose_columns(struct choice *choice, const struct column *columns, const char *list)
{
	const struct column *column;

	if (!*list || *list == '+') {
		for (column = columns; column->name; column++)
			if (!column->extra)
				choice->columns[choice->count++] = column;
		list += *list == '+';
	}
	while (*list) {
		int length = (int)strcspn(list, ",");

		for (column = columns; column->name; column++)
			if (!strncasecmp(column->name, list, length) && !column->name[length])
				break;
		if (!column->name)
			return unknown_column(columns, list, length);
		if (choice->count == MAX_COLUMNS)
			return fail(STATUS_USAGE, "a table has at most %u columns", MAX_COLUMNS);
		choice->columns[choice->count++] = column;
		list += length + !!list[length];
	}
	return 0;
}

static char *join_words(json_object *words)
{
	char *text = NULL;
	size_t i;

	for (i = 0; i < json_object_array_length(words); i++) {
		char *longer = format_text("%s%s%s", text ?: "", text ? "," : "",
			json_object_get_string(json_object_array_get_idx(words, i)));

		free(text);
		text = longer;
	}
	return text ?: format_text("-");
}

static char *cell_text(json_object *value, enum cell cell, bool bytes)
{
	if (!value)
		return format_text("-");
	if (json_object_is_type(value, json_type_array))
		return join_words(value);
	if (cell == CELL_SIZE && !bytes)
		return format_text("%s", SIZE_TEXT(json_object_get_uint64(value)));
	if (cell == CELL_TIME)
		return format_text("%s", TIME_TEXT(json_object_get_int64(value)));
	if (cell == CELL_PERCENT)
		return format_text("%.1f%%", json_object_get_double(value));
	return format_text("%s", json_object_get_string(value));
}

static void print_aligned(const struct choice *choice, json_object *rows, bool headings)
{
	struct libscols_table *table = need(scols_new_table());
	size_t i, row;

	scols_table_enable_noheadings(table, !headings);
	/* Or a narrow terminal would cut off or hide columns. */
	scols_table_set_termforce(table, SCOLS_TERMFORCE_NEVER);
	scols_table_set_column_separator(table, "  ");
	for (i = 0; i < choice->count; i++) {
		const struct column *column = choice->columns[i];
		bool left = column->cell == CELL_TEXT || column->cell == CELL_TIME;
		char heading[TEXT_SIZE], *c;

		copy_text(heading, column->name, sizeof(heading));
		for (c = heading; *c; c++)
			*c = (char)toupper(*c);
		need(scols_table_new_column(table, heading, 0, left ? 0 : SCOLS_FL_RIGHT));
	}
	for (row = 0; row < json_object_array_length(rows); row++) {
		struct libscols_line *line = need(scols_table_new_line(table, NULL));
		json_object *values = json_object_array_get_idx(rows, row);

		for (i = 0; i < choice->count; i++) {
			const struct column *column = choice->columns[i];
			json_object *value = json_object_object_get(values, column->key);

			scols_line_refer_data(line, i,
					      cell_text(value, column->cell, choice->bytes));
		}
	}
	scols_print_table(table);
	scols_unref_table(table);
}

/* For --json with -o: the rows with only the chosen keys. */
static json_object *select_keys(const struct choice *choice, json_object *rows)
{
	json_object *selected = need(json_object_new_array());
	size_t i, row;

	for (row = 0; row < json_object_array_length(rows); row++) {
		json_object *from = json_object_array_get_idx(rows, row), *to = new_row(selected);

		for (i = 0; i < choice->count; i++) {
			const char *key = choice->columns[i]->key;

			json_object_object_add(to, key,
					       json_object_get(json_object_object_get(from, key)));
		}
	}
	return selected;
}

int print_table(const struct args *args, const char *name, const struct column *columns,
		json_object *rows)
{
	struct choice choice = { .bytes = arg(args, "bytes") };
	const char *list = arg(args, "output") ?: "";
	int r = choose_columns(&choice, columns, list);

	if (!r && arg(args, "json")) {
		json_object *report = need(json_object_new_object());

		json_object_object_add(report, name, *list && *list != '+' ?
				       select_keys(&choice, rows) : json_object_get(rows));
		print_json(report);
	} else if (!r && json_object_array_length(rows)) {
		print_aligned(&choice, rows, !arg(args, "noheadings"));
	}
	json_object_put(rows);
	return r;
}

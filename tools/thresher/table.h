/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Reports. A row is a JSON object, which is printed as it is for --json, and
 * otherwise through its table's columns.
 */
#ifndef THRESHER_TABLE_H
#define THRESHER_TABLE_H

#include <json-c/json.h>

#include "cli.h"

#define FLAG_COLUMNS	{ "output", 'o', "LIST", "the columns, with commas; +LIST adds to them" }
#define FLAG_BYTES	{ "bytes", 'b', NULL, "print sizes in bytes" }
#define FLAG_NOHEADINGS	{ "noheadings", 0, NULL, "print no headings" }
#define TABLE_FLAGS(...) FLAGS(FLAG_JSON, FLAG_COLUMNS, FLAG_BYTES, FLAG_NOHEADINGS, ##__VA_ARGS__)

enum cell { CELL_TEXT, CELL_NUMBER, CELL_SIZE, CELL_TIME, CELL_PERCENT };

/* A table's columns end with an empty one. */
struct column {
	const char *name;	/* in lower case; for -o and the heading */
	const char *key;	/* in a row */
	enum cell cell;
	bool extra;		/* printed only on request */
};

json_object *new_row(json_object *rows);
void put_number(json_object *row, const char *key, u64 value);
/* An empty or NULL text becomes null. */
void put_text(json_object *row, const char *key, const char *text);
void put_bool(json_object *row, const char *key, bool value);
/* As seconds under "time", and in ISO 8601 under "date". */
void put_time(json_object *row, s64 time);
/* An array of the words of a list with commas. */
void put_words(json_object *row, const char *key, const char *list);

/* These two free what they print. The JSON of a table is { @name: @rows }. */
void print_json(json_object *object);
int print_table(const struct args *args, const char *name, const struct column *columns,
		json_object *rows);

#endif

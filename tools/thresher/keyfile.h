/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Files of "key = value" lines, however an editor saved them. Nothing here
 * prints or exits.
 */
#ifndef THRESHER_KEYFILE_H
#define THRESHER_KEYFILE_H

#include "basics.h"

struct keyfile_error {
	unsigned int line;	/* 0 if it is about the whole file */
	char text[256];
};

struct keyfile {
	const char *section;	/* the only one allowed; its heading is optional */
	/* @key is in lower case, with _ for - and space. Returns false after keyfile_fail(). */
	bool (*visit)(struct keyfile *file, const char *key, char *value);
	void *context;
	struct keyfile_error *error;

	unsigned int line;
	char *next, *value;
};

bool keyfile_parse(struct keyfile *file, FILE *input);
/* Blames the current line, and returns false. */
__printf(2, 3) bool keyfile_fail(struct keyfile *file, const char *format, ...);
bool is_utf8(const char *text);
/* A value without the comment after it and the quotes around it. */
char *keyfile_plain(char *value);

#endif

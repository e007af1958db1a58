// SPDX-License-Identifier: GPL-2.0-only
/*
 * inih parses the lines, but is shown each only up to its "=". It would cut a
 * value at " ;" or after 200 bytes, and so silently change a shell command.
 */

#include <iconv.h>
#include <ini.h>
#include <stdarg.h>
#include <stdlib.h>
#include <strings.h>

#include "keyfile.h"
#include "text.h"

#define MAX_FILE	1048576
#define MAX_KEY		64

bool keyfile_fail(struct keyfile *file, const char *format, ...)
{
	va_list args;

	if (*file->error->text)
		return false;
	file->error->line = file->line;
	va_start(args, format);
	vsnprintf(file->error->text, sizeof(file->error->text), format, args);
	va_end(args);
	return false;
}

/* Also the no-break space, the zero-width space and the byte-order mark, in UTF-8. */
static const char *const blanks[] = {
	" ", "\t", "\f", "\v", "\x1a", "\xc2\xa0", "\xe2\x80\x8b", "\xef\xbb\xbf",
};

static char *trim(char *text)
{
	size_t length = strlen(text), before;
	unsigned int i;

	do {
		before = length;
		for (i = 0; i < ARRAY_SIZE(blanks); i++) {
			size_t size = strlen(blanks[i]);

			if (length >= size && !memcmp(text, blanks[i], size)) {
				text += size;
				length -= size;
			}
			if (length >= size && !memcmp(text + length - size, blanks[i], size))
				length -= size;
		}
	} while (length < before);
	text[length] = '\0';
	return text;
}

char *keyfile_plain(char *value)
{
	size_t length;
	char *c;

	for (c = value; *c; c++)
		if (strchr("#;", *c) && (c == value || isblank((unsigned char)c[-1])))
			break;
	*c = '\0';
	value = trim(value);
	length = strlen(value);
	if (length >= 2 && strchr("\"'", *value) && value[length - 1] == *value) {
		value[length - 1] = '\0';
		value = trim(value + 1);
	}
	return value;
}

static char *take_line(struct keyfile *file)
{
	char *line = file->next, *end = line + strcspn(line, "\r\n");

	file->next = end + (starts_with(end, "\r\n") ? 2 : !!*end);
	file->line++;
	*end = '\0';
	return trim(line);
}

static void check_heading(struct keyfile *file, char *line)
{
	size_t length = strlen(keyfile_plain(line));

	if (line[length - 1] != ']') {
		keyfile_fail(file, "expected [%s]", file->section);
		return;
	}
	line[length - 1] = '\0';
	line = trim(line + 1);
	if (strcasecmp(line, file->section) != 0)
		keyfile_fail(file, "unknown section [%.64s]; the only one is [%s]", line,
			     file->section);
}

static char *feed_line(char *buffer, int size, void *context)
{
	struct keyfile *file = context;
	char *line, *separator;

	if (!*file->next || *file->error->text)
		return NULL;
	line = take_line(file);
	*buffer = '\0';
	if (*line == '[')
		check_heading(file, line);
	if (strchr("[#;", *line))
		return buffer;

	separator = line + strcspn(line, "=:");
	file->value = NULL;
	if (*separator) {
		*separator = '\0';
		file->value = trim(separator + 1);
	}
	snprintf(buffer, size, "%.*s%s", MAX_KEY - 1, trim(line), file->value ? "=" : "");
	return buffer;
}

static int visit_pair(void *context, const char *section, const char *name, const char *unused)
{
	struct keyfile *file = context;
	char key[MAX_KEY], *c;

	if (!file->value)
		return 0;
	copy_text(key, name, sizeof(key));
	for (c = key; *c; c++)
		*c = (char)(strchr("- ", *c) ? '_' : tolower((unsigned char)*c));
	return file->visit(file, key, file->value);
}

bool is_utf8(const char *text)
{
	iconv_t converter = iconv_open("WCHAR_T", "UTF-8");
	size_t left = strlen(text);
	char *in = (char *)text;
	bool ok = true;

	if (converter == (iconv_t)-1)
		return true;
	while (ok && left) {
		char wide[1024], *out = wide;
		size_t room = sizeof(wide);

		ok = iconv(converter, &in, &left, &out, &room) != (size_t)-1 || errno == E2BIG;
	}
	iconv_close(converter);
	return ok;
}

/* Replaces *@text if it starts with the byte-order mark of UTF-16 or UTF-32. */
static bool decode(struct keyfile *file, char **text, size_t *size)
{
	size_t room = 2 * *size, left = *size;
	char *in = *text, *utf8, *out;
	const char *encoding;
	iconv_t converter;
	bool ok;

	if (*size >= 4 && (!memcmp(in, "\xff\xfe\0\0", 4) || !memcmp(in, "\0\0\xfe\xff", 4)))
		encoding = "UTF-32";
	else if (starts_with(in, "\xff\xfe") || starts_with(in, "\xfe\xff"))
		encoding = "UTF-16";
	else
		return true;

	converter = iconv_open("UTF-8", encoding);
	if (converter == (iconv_t)-1)
		return keyfile_fail(file, "cannot read %s here; save it as UTF-8", encoding);
	utf8 = calloc(1, room + 1);
	out = utf8;
	ok = utf8 && iconv(converter, &in, &left, &out, &room) != (size_t)-1;
	iconv_close(converter);
	if (!ok) {
		free(utf8);
		return keyfile_fail(file, "it is not valid %s; save it as UTF-8", encoding);
	}
	free(*text);
	*text = utf8;
	*size = out - utf8;
	return true;
}

static bool parse_text(struct keyfile *file, char *text, size_t size)
{
	bool binary = strlen(text) < size;
	int line;

	file->next = text;
	if (binary) {
		size = strlen(text);
		text[size] = '?';
		text[size + 1] = '\0';
		while (*file->next)
			take_line(file);
		return keyfile_fail(file, "there is a NUL byte; save the file as UTF-8 text");
	}

	/* inih goes on after an error, and returns the line of the first. */
	line = ini_parse_stream(feed_line, file, visit_pair, file);
	if (line && (!*file->error->text || line < (int)file->error->line)) {
		*file->error->text = '\0';
		file->line = max(line, 0);
		keyfile_fail(file, "expected 'key = value', or a comment that starts with #");
	}
	return !*file->error->text;
}

bool keyfile_parse(struct keyfile *file, FILE *input)
{
	char *text = malloc(MAX_FILE + 1);
	size_t size;
	bool ok;

	*file->error = (struct keyfile_error){};
	file->line = 0;
	if (!text)
		return keyfile_fail(file, "out of memory");
	size = fread(text, 1, MAX_FILE, input);
	text[size] = '\0';
	if (ferror(input))
		ok = keyfile_fail(file, "%s", strerror(errno));
	else if (size == MAX_FILE)
		ok = keyfile_fail(file, "it is too large for a config file");
	else
		ok = decode(file, &text, &size) && parse_text(file, text, size);
	free(text);
	return ok;
}

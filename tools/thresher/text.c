// SPDX-License-Identifier: GPL-2.0-only
/* Parsing and printing of values, for operands and config files alike. */

#include <stdlib.h>
#include <strings.h>
#include <time.h>

#include "text.h"

#define DIGITS		"0123456789"
#define ALPHANUMERIC	DIGITS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"

static const struct {
	const char *name;
	u64 seconds;
} periods[] = {
	{ "weeks", 604800 }, { "days", 86400 }, { "hours", 3600 }, { "minutes", 60 },
	{ "seconds", 1 },
};

/* Returns what follows the digits, or NULL. */
static const char *leading_number(const char *text, u64 *number)
{
	char *end;

	if (!isdigit((unsigned char)*text))
		return NULL;
	errno = 0;
	*number = strtoull(text, &end, 10);
	return errno ? NULL : end;
}

bool parse_number(const char *text, u64 *number)
{
	text = leading_number(text, number);
	return text && !*text;
}

static u64 size_unit(const char *suffix)
{
	static const char letters[] = "kmgtpe";
	const char *letter = strchr(letters, tolower((unsigned char)*suffix));

	if (!strcasecmp(suffix, "b"))
		return 1;
	if (!strcasecmp(suffix, "s"))
		return SECTOR_BYTES;
	if (!letter || (suffix[1] && strcasecmp(suffix + 1, "b") != 0 &&
			strcasecmp(suffix + 1, "ib") != 0))
		return 0;
	return 1ULL << (10 * (letter - letters + 1));
}

bool parse_size(const char *text, char unit, u64 *bytes)
{
	const char fallback[] = { unit, '\0' };
	double fraction = 0, scale = 1;
	u64 whole, factor;

	text = leading_number(text, &whole);
	if (!text)
		return false;
	if (*text == '.' && isdigit((unsigned char)text[1])) {
		while (isdigit((unsigned char)*++text)) {
			fraction = fraction * 10 + (*text - '0');
			scale *= 10;
		}
	}
	text += strspn(text, " ");
	factor = size_unit(*text ? text : fallback);
	if (!factor || whole >= U64_MAX / factor || scale > 1e15)
		return false;
	*bytes = whole * factor + (u64)(fraction * (double)factor / scale);
	return true;
}

bool parse_duration(const char *text, u64 *seconds)
{
	unsigned int i;

	*seconds = 0;
	if (!strcasecmp(text, "never") || !strcasecmp(text, "off"))
		return true;
	text = leading_number(text, seconds);
	if (!text || *seconds > U32_MAX)
		return false;
	text += strspn(text, " ");
	if (!*text)
		return true;
	/* To systemd, and so to many, M is a month. */
	if (!strcmp(text, "M"))
		return false;
	for (i = 0; i < ARRAY_SIZE(periods); i++) {
		if (!strncasecmp(text, periods[i].name, strlen(text))) {
			*seconds *= periods[i].seconds;
			return true;
		}
	}
	return false;
}

bool parse_bool(const char *text, bool *value)
{
	static const char *const words[] = { "no", "yes", "false", "true", "off", "on", "0", "1" };
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(words); i++) {
		if (!strcasecmp(text, words[i])) {
			*value = i % 2;
			return true;
		}
	}
	return false;
}

bool parse_hex(const char *text, u8 *bytes, size_t count)
{
	size_t i;

	if (strlen(text) != 2 * count || text[strspn(text, DIGITS "abcdefABCDEF")])
		return false;
	for (i = 0; i < count; i++) {
		const char pair[] = { text[2 * i], text[2 * i + 1], '\0' };

		bytes[i] = strtoul(pair, NULL, 16);
	}
	return true;
}

char *size_text(char *text, u64 bytes)
{
	const char *unit = "BKMGTPE";
	double value = (double)bytes;

	for (; value >= 1023.95; unit++)
		value /= 1024;
	snprintf(text, TEXT_SIZE, "%.*f%c", value != (double)(u64)value, value, *unit);
	return text;
}

char *duration_text(char *text, u64 seconds)
{
	unsigned int i = seconds ? 0 : ARRAY_SIZE(periods) - 1;

	while (seconds % periods[i].seconds)
		i++;
	snprintf(text, TEXT_SIZE, "%llu%c", seconds / periods[i].seconds, *periods[i].name);
	return text;
}

char *time_text(char *text, s64 time, const char *format)
{
	time_t when = time;
	struct tm local;

	if (!localtime_r(&when, &local) || !strftime(text, TEXT_SIZE, format, &local))
		snprintf(text, TEXT_SIZE, "@%lld", time);
	return text;
}

char *hex_text(char *text, const u8 *bytes, size_t count)
{
	size_t i;

	for (i = 0; i < count; i++)
		sprintf(text + 2 * i, "%02x", bytes[i]);
	return text;
}

bool copy_text(char *to, const char *from, size_t size)
{
	size_t length = strnlen(from, size - 1);

	memcpy(to, from, length);
	to[length] = '\0';
	return !from[length];
}

bool starts_with(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start));
}

bool volume_name_is_valid(const char *name)
{
	size_t length = strspn(name, ALPHANUMERIC "._-");

	return strspn(name, ALPHANUMERIC) && !name[length] && length < VOLUME_NAME_SIZE &&
	       strcmp(name, "control") != 0;
}

bool snapshot_name_is_valid(const char *name)
{
	size_t length = strspn(name, ALPHANUMERIC "._+:-");

	return !name[length] && length < SNAPSHOT_NAME_SIZE && *name != '-' &&
	       strspn(name, DIGITS) < length;
}

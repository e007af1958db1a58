/* SPDX-License-Identifier: GPL-2.0-only */
/* Numbers, sizes, times and names as people write them. Nothing here prints. */
#ifndef THRESHER_TEXT_H
#define THRESHER_TEXT_H

#include "basics.h"

#define SECTOR_BYTES		512ULL
#define SNAPSHOT_NAME_SIZE	64
/* With a snapshot's name and a suffix, it has to fit a device-mapper name. */
#define VOLUME_NAME_SIZE	49
#define TEXT_SIZE		40
#define MAX_RANK		8

#define VOLUME_NAME_RULE	"use up to 48 of A-Za-z0-9._-, starting with a letter or digit"
#define SNAPSHOT_NAME_RULE	"use up to 63 of A-Za-z0-9._+:-, not all digits, no leading -"

bool parse_number(const char *text, u64 *number);
/* With LVM's suffixes, all powers of two; @unit is the suffix of a bare number. */
bool parse_size(const char *text, char unit, u64 *bytes);
/* Such as 90, 15m, 12h, 30d or "2 weeks"; "never" and "off" are 0. */
bool parse_duration(const char *text, u64 *seconds);
bool parse_bool(const char *text, bool *value);
bool parse_hex(const char *text, u8 *bytes, size_t count);

char *size_text(char *text, u64 bytes);
char *duration_text(char *text, u64 seconds);
char *time_text(char *text, s64 time, const char *format);
char *hex_text(char *text, const u8 *bytes, size_t count);

/* These last until the end of the enclosing block. */
#define SIZE_TEXT(bytes)	size_text((char [TEXT_SIZE]) {}, bytes)
#define DURATION_TEXT(seconds)	duration_text((char [TEXT_SIZE]) {}, seconds)
#define TIME_TEXT(time)		time_text((char [TEXT_SIZE]) {}, time, "%F %T")
#define UUID_TEXT(uuid)		hex_text((char [TEXT_SIZE]) {}, uuid, 16)

static inline const char *plural(u64 count)
{
	return count == 1 ? "" : "s";
}

static inline bool is_zero(const void *data, size_t size)
{
	return !size || (!*(const u8 *)data && !memcmp(data, (const u8 *)data + 1, size - 1));
}

/* Copies as much as fits, and returns whether all did. */
bool copy_text(char *to, const char *from, size_t size);
bool starts_with(const char *text, const char *start);
bool volume_name_is_valid(const char *name);
bool snapshot_name_is_valid(const char *name);

#endif

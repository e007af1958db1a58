// SPDX-License-Identifier: GPL-2.0-only
/* The keys of both files, and the values that each takes. */

#include <strings.h>

#include "config.h"
#include "text.h"

#define MAX_COUNT	1000000
#define MAX_KEYS	16

const char rotation_template[] =
	"# The rotation of this volume's snapshots; see thresher.conf(5). Remove the #\n"
	"# before a count to start it. 'thresher rotate --dry-run' shows the effect.\n"
	"[rotate]\n"
	"\n"
	"# How many to keep of each kind.\n"
	"#frequent = 4\n"
	"#hourly = 24\n"
	"#daily = 7\n"
	"#weekly = 4\n"
	"#monthly = 12\n"
	"#yearly = 0\n"
	"#frequent_period = 15m\n"
	"\n"
	"# Shell commands. They get THRESHER_VOLUME and THRESHER_SNAPSHOT.\n"
	"#pre_hook =\n"
	"#post_hook =\n"
	"#low_water_hook =\n"
	"#hook_timeout = 10m\n"
	"\n"
	"#scrub_interval = 30d\n"
	"#drop_damaged = no\n"
	"#drop_sent = no\n"
	"#freeze = yes\n"
	"# With no, rotation only expires: for a volume that receives its snapshots.\n"
	"#take = yes\n";

enum type { COUNT, NUMBER, SWITCH, DURATION, PERIOD, HOOK, TEXT, UUID, CHUNK, MODE };

struct key {
	const char *name;
	void *value;
	enum type type;
	unsigned int line;	/* that set it */
};

bool mode_is_valid(const char *mode)
{
	return !strcmp(mode, "cow") || !strcmp(mode, "row") || !strcmp(mode, "auto");
}

bool chunk_is_valid(u64 bytes)
{
	return bytes >= SECTOR_BYTES && bytes <= MAX_CHUNK && !(bytes & (bytes - 1));
}

/* Returns what was expected, if @text is not that. */
static const char *convert(const struct key *key, char *text)
{
	u64 *number = key->value;
	char *c;

	switch (key->type) {
	case COUNT:
		return parse_number(text, number) && *number <= MAX_COUNT ? NULL :
		       "a whole number from 0 to 1000000";
	case NUMBER:
		return parse_number(text, number) ? NULL : "a whole number";
	case SWITCH:
		return parse_bool(text, key->value) ? NULL : "yes or no";
	case DURATION:
		/* "scrub_interval = 30" would scrub without end. */
		if (parse_duration(text, number) && (!*number || text[strspn(text, "0123456789")]))
			return NULL;
		return "a time with a unit, such as 90s, 15m, 12h, 30d or 2w, or never";
	case PERIOD:
		return parse_duration(text, number) && *number && !(*number % 60) &&
		       !(3600 % *number) ? NULL : "minutes that divide an hour, such as 15m";
	case HOOK:
		/* The shell would run something other than what the editor shows. */
		if (!is_utf8(text))
			return "saved as UTF-8";
		if (strstr(text, "\xc2\xa0"))
			return "typed with plain spaces in place of no-break ones";
		return copy_text(key->value, text, HOOK_SIZE) ? NULL : "shorter than 4096 bytes";
	case TEXT:
		return *text && copy_text(key->value, text, SPEC_SIZE) ? NULL :
		       "1 to 255 bytes long";
	case UUID:
		return parse_hex(text, key->value, UUID_SIZE) ? NULL : "32 hexadecimal digits";
	case CHUNK:
		return parse_size(text, 'k', number) && chunk_is_valid(*number) ? NULL :
		       "a power of two from 512b to 1m";
	case MODE:
		for (c = text; *c; c++)
			*c = (char)tolower((unsigned char)*c);
		return mode_is_valid(text) && copy_text(key->value, text, sizeof("auto")) ? NULL :
		       "cow, row or auto";
	}
	return NULL;
}

static bool set_key(struct keyfile *file, struct key *key, char *value)
{
	const char *expected;

	if (key->line)
		return keyfile_fail(file, "%s is already set on line %u", key->name, key->line);
	key->line = file->line;
	if (key->type != HOOK)
		value = keyfile_plain(value);
	expected = convert(key, value);
	return !expected ||
	       keyfile_fail(file, "%s must be %s, not '%.64s'", key->name, expected, value);
}

static bool set_known(struct keyfile *file, struct key *keys, const char *name, char *value)
{
	for (; keys->name; keys++)
		if (!strcmp(keys->name, name))
			return set_key(file, keys, value);
	return keyfile_fail(file, "unknown key '%s'; thresher.conf(5) lists them", name);
}

static bool visit_rotation(struct keyfile *file, const char *name, char *value)
{
	return set_known(file, file->context, name, value);
}

bool rotation_parse(FILE *input, struct rotation *rotation, struct keyfile_error *error)
{
	struct policy *policy = &rotation->policy;
	struct key keys[MAX_KEYS + 1] = {
		[CLASSES] = { "frequent_period", &policy->frequent_period, PERIOD },
		{ "drop_damaged", &policy->drop_damaged, SWITCH },
		{ "drop_sent", &policy->drop_sent, SWITCH },
		{ "take", &rotation->take, SWITCH },
		{ "freeze", &rotation->freeze, SWITCH },
		{ "scrub_interval", &rotation->scrub_interval, DURATION },
		{ "hook_timeout", &rotation->hook_timeout, DURATION },
		{ "pre_hook", rotation->pre_hook, HOOK },
		{ "post_hook", rotation->post_hook, HOOK },
		{ "low_water_hook", rotation->low_water_hook, HOOK },
	};
	struct keyfile file = { "rotate", visit_rotation, keys, error };
	unsigned int i;

	*rotation = (struct rotation){
		.policy.frequent_period = 900, .take = true, .freeze = true, .hook_timeout = 600,
	};
	for (i = 0; i < CLASSES; i++)
		keys[i] = (struct key){ class_names[i], &policy->counts[i], COUNT };
	return keyfile_parse(&file, input);
}

struct record_reader {
	struct record *record;
	struct key *keys;
};

/* The key is "pool" or "cold", and then the device's index once it has one. */
static bool add_member(struct keyfile *file, struct record *record, const char *name, char *value)
{
	const char *digits = name + strlen("pool");
	struct key key = { .name = name, .type = TEXT };
	struct member *member;
	u64 index = NO_INDEX;
	unsigned int i;

	if (*digits && (!parse_number(digits, &index) || index >= MAX_MEMBERS))
		return keyfile_fail(file, "unknown key '%s'; thresher.conf(5) lists them", name);
	if (record->count == MAX_MEMBERS)
		return keyfile_fail(file, "a pool has at most %u devices", MAX_MEMBERS);
	for (i = 0; *digits && i < record->count; i++)
		if (record->members[i].index == index)
			return keyfile_fail(file, "device %llu is given twice", index);

	member = &record->members[record->count++];
	member->index = index;
	member->cold = starts_with(name, "cold");
	key.value = member->spec;
	return set_key(file, &key, value);
}

static bool visit_record(struct keyfile *file, const char *name, char *value)
{
	struct record_reader *reader = file->context;

	if (starts_with(name, "pool") || starts_with(name, "cold"))
		return add_member(file, reader->record, name, value);
	return set_known(file, reader->keys, name, value);
}

bool record_parse(FILE *input, struct record *record, struct keyfile_error *error)
{
	struct key keys[] = {
		{ "master", record->master, TEXT },
		{ "uuid", record->uuid, UUID },
		{ "chunk_size", &record->chunk, CHUNK },
		{ "mode", record->mode, MODE },
		{ "master_uuid", record->master_uuid, TEXT },
		{ "content_uuid", record->content.uuid, TEXT },
		{ "content_label", record->content.label, TEXT },
		{ "abandoned", &record->abandoned, NUMBER },
		{ "abandon_count", &record->abandon_count, NUMBER },
		{ "outages", &record->outages, NUMBER },
		{}
	};
	struct record_reader reader = { record, keys };
	struct keyfile file = { "volume", visit_record, &reader, error };
	const struct key *key;

	*record = (struct record){};
	if (!keyfile_parse(&file, input))
		return false;
	file.line = 0;
	for (key = keys; key->value != record->master_uuid; key++)
		if (!key->line)
			return keyfile_fail(&file, "the key %s is missing", key->name);
	return record->count || keyfile_fail(&file, "the key pool0 is missing");
}

void record_print(FILE *output, const struct record *record)
{
	unsigned int i;

	fprintf(output, "# Written by thresher(8), which keeps no comments in it.\n[volume]\n");
	fprintf(output, "master = %s\n", record->master);
	if (*record->master_uuid)
		fprintf(output, "master_uuid = %s\n", record->master_uuid);
	if (*record->content.uuid)
		fprintf(output, "content_uuid = %s\n", record->content.uuid);
	if (*record->content.label)
		fprintf(output, "content_label = %s\n", record->content.label);
	fprintf(output, "uuid = %s\n", UUID_TEXT(record->uuid));
	fprintf(output, "chunk_size = %s\n", SIZE_TEXT(record->chunk));
	fprintf(output, "mode = %s\n", record->mode);
	if (record->abandoned)
		fprintf(output, "abandoned = %llu\n", record->abandoned);
	if (record->abandon_count)
		fprintf(output, "abandon_count = %llu\n", record->abandon_count);
	if (record->outages)
		fprintf(output, "outages = %llu\n", record->outages);
	for (i = 0; i < record->count; i++) {
		const struct member *member = &record->members[i];

		fputs(member->cold ? "cold" : "pool", output);
		if (member->index != NO_INDEX)
			fprintf(output, "%u", member->index);
		fprintf(output, " = %s\n", member->spec);
	}
}

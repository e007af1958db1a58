// SPDX-License-Identifier: GPL-2.0-only
/* set, and the settings as status shows them. The kernel checks their ranges. */

#include "commands.h"
#include "format.h"
#include "members.h"
#include "settings.h"

/* The kernel lets the seals take one part in this many of the fast tier. */
#define SEALS_SHARE 4

enum unit { UNIT_WORD, UNIT_NUMBER, UNIT_PERCENT, UNIT_SECTORS, UNIT_SECONDS };

static const struct setting {
	const char *name;
	enum unit unit;
} settings[] = {
	/* Not the pool's but the table's. */
	{ "mode", UNIT_WORD },
	{ "on_full", UNIT_WORD },
	{ "full_timeout", UNIT_SECONDS },
	{ "evict_overlays", UNIT_WORD },
	{ "on_failure", UNIT_WORD },
	{ "failure_timeout", UNIT_SECONDS },
	{ "low_water", UNIT_PERCENT },
	{ "row_limit", UNIT_SECTORS },
	{ "cleaner", UNIT_WORD },
	{ "discard", UNIT_WORD },
	{ "cache_size", UNIT_SECTORS },
	{ "diff_window", UNIT_NUMBER },
	{ "checkpoint_every", UNIT_NUMBER },
	{ "checkpoint_rank", UNIT_NUMBER },
	{ "cold_ranks", UNIT_WORD },
	{ "cold_after", UNIT_SECONDS },
	{ "seal", UNIT_WORD },
};

#define SETTINGS_END (settings + ARRAY_SIZE(settings))

static const struct setting *find_setting(const char *key)
{
	const struct setting *setting;

	for (setting = settings; setting < SETTINGS_END; setting++)
		if (!strcmp(setting->name, key))
			return setting;
	return NULL;
}

bool is_setting(const char *key)
{
	return find_setting(key);
}

json_object *settings_json(const struct volume *volume)
{
	json_object *object = need(json_object_new_object());
	const struct setting *setting;

	for (setting = settings; setting < SETTINGS_END; setting++) {
		u64 number = status_number(volume, setting->name);

		/* Null, if the pool is open and the module is older than the setting. */
		if (setting->unit == UNIT_WORD ||
		    (*STATUS_TEXT(volume, "on_full") && !*STATUS_TEXT(volume, setting->name)))
			put_text(object, setting->name, STATUS_TEXT(volume, setting->name));
		else
			put_number(object, setting->name,
				   setting->unit == UNIT_SECTORS ? number * SECTOR_BYTES : number);
	}
	return object;
}

void settings_print(const struct volume *volume, const char *indent)
{
	const struct setting *setting;

	for (setting = settings; setting < SETTINGS_END; setting++) {
		u64 number = status_number(volume, setting->name);
		char text[TEXT_SIZE];

		/* The module is older than the setting. */
		if (!*STATUS_TEXT(volume, setting->name))
			continue;
		if (setting->unit == UNIT_SECTORS)
			size_text(text, number * SECTOR_BYTES);
		else if (setting->unit == UNIT_SECONDS)
			duration_text(text, number);
		else
			field_text(text, sizeof(text), volume->state.line, setting->name);
		printf("%s%s=%s%s\n", indent, setting->name, text,
		       setting->unit == UNIT_PERCENT ? "%" : "");
	}
}

void settings_check_seal_room(const struct volume *volume)
{
	const struct layout *layout = &volume->layout;
	u64 chunks = DIV_ROUND_UP(layout->sectors * SECTOR_BYTES, layout->chunk), fast = 0;
	u64 table = DIV_ROUND_UP(chunks, THR_PAGE_SEALS) * THR_BLOCK_SIZE / 2;
	struct geometry geometry;
	unsigned int i;

	for (i = 0; i < layout->count; i++)
		if (!layout->devices[i].cold && device_geometry(layout->devices[i].dev, &geometry))
			fast += geometry.bytes;
	if (table <= fast / SEALS_SHARE)
		return;
	warn("the seals of %s need %s, so part of it will stay unsealed", volume->name,
	     SIZE_TEXT(table));
	print_advice("They may take a quarter of the pool's %s; 'thresher extend' adds to that.",
		     SIZE_TEXT(fast));
}

struct change {
	const struct setting *setting;
	char value[TEXT_SIZE];	/* as the kernel takes it */
};

/* Returns what was expected, if @change->value is not that. */
static const char *convert(struct change *change)
{
	char *text = change->value;
	size_t length = strlen(text);
	u64 number = 0;

	switch (change->setting->unit) {
	case UNIT_WORD:
		if (change->setting == settings)
			return mode_is_valid(text) ? NULL : "cow, row or auto";
		return length && !strpbrk(text, " \t\n\r\v\f\\") ? NULL : "one word";
	case UNIT_PERCENT:
		if (length && text[length - 1] == '%')
			text[length - 1] = '\0';
		fallthrough;
	case UNIT_NUMBER:
		return parse_number(text, &number) ? NULL : "a whole number";
	case UNIT_SECTORS:
		if (!parse_size(text, 'm', &number))
			return "a size, such as 512m or 1.5g";
		number = DIV_ROUND_UP(number, SECTOR_BYTES);
		break;
	case UNIT_SECONDS:
		if (!parse_duration(text, &number))
			return "a time, such as 90s, 15m, 12h or 30d";
		break;
	}
	snprintf(text, sizeof(change->value), "%llu", number);
	return NULL;
}

/* KEY=VALUE, or the two words that dmsetup takes. */
static int parse_change(const struct args *args, unsigned int *next, struct change *change)
{
	const char *word = args->operands[(*next)++], *value = strchr(word, '='), *expected;
	char key[TEXT_SIZE], *c;

	copy_text(key, word, min(sizeof(key), strcspn(word, "=") + 1));
	for (c = key; *c; c++)
		*c = (char)(*c == '-' ? '_' : tolower((unsigned char)*c));
	change->setting = find_setting(key);
	if (!change->setting)
		return advise(fail(STATUS_USAGE, "there is no setting '%s'", key),
			      "'thresher set %s' lists them.", args->operands[0]);
	if (!value && *next == args->count)
		return fail(STATUS_USAGE, "give %s a value: %s=VALUE", key, key);

	value = value ? value + 1 : args->operands[(*next)++];
	expected = copy_text(change->value, value, TEXT_SIZE) ? convert(change) : "shorter";
	return expected ? fail(STATUS_USAGE, "%s must be %s, not '%s'", key, expected, value) : 0;
}

static int apply(struct volume *volume, const struct change *change)
{
	int r;

	if (change->setting == settings) {
		copy_text(volume->layout.mode, change->value, sizeof(volume->layout.mode));
		r = layout_reload(volume, &volume->layout);
		if (!r)
			return record_layout(volume->name, &volume->layout, true);
	} else {
		r = mapper_message(&volume->state, NULL, "set %s %s", change->setting->name,
				   change->value);
	}
	if (!r && !strcmp(change->setting->name, "seal") && !strcasecmp(change->value, "on"))
		settings_check_seal_room(volume);
	if (r == -EINVAL && !*STATUS_TEXT(volume, change->setting->name))
		return advise(fail(STATUS_USAGE, "the module that is loaded is too old for %s",
				   change->setting->name),
			      "The new one is loaded at the next boot.");
	if (r == -EINVAL && change->setting->unit == UNIT_SECTORS)
		return fail(STATUS_USAGE, "%s sectors of 512 bytes", mapper_cause(r));
	if (r == -EINVAL)
		return fail(STATUS_USAGE, "%s", mapper_cause(r));
	return r ? mapper_fail(r, "cannot set %s of %s", change->setting->name, volume->name) : 0;
}

static int set_locked(const struct args *args, struct volume *volume)
{
	struct change change;
	unsigned int next;
	int r = 0;

	if (args->count == 1 && arg(args, "json"))
		print_json(settings_json(volume));
	else if (args->count == 1)
		settings_print(volume, "");
	for (next = 1; !r && next < args->count;)
		r = parse_change(args, &next, &change);
	for (next = 1; !r && next < args->count;)
		r = parse_change(args, &next, &change) ?: apply(volume, &change);
	return r;
}

static int set(const struct args *args)
{
	return with_table_locked(args, set_locked);
}

const struct command set_command = {
	"set", "NAME [KEY=VALUE...]", "change the mode or a setting, or show them all",
	"It works online, and lasts. Examples: mode=auto on_full=queue row_limit=2g\n"
	"on_failure=continue failure_timeout=2m cold_after=30d. thresher(8) explains each.",
	1, MANY, FLAGS(FLAG_JSON), set,
};

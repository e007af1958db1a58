// SPDX-License-Identifier: GPL-2.0-only
/*
 * The settings that a pool keeps: their names, ranges and defaults.
 */

#include "pool.h"

#define MAX_WORDS 3

/* In seconds, and well below what the kernel takes for a hung task. */
#define FAILURE_TIMEOUT 30

static const struct setting {
	const char *name;
	const char *words[MAX_WORDS];	/* none if it is a number */
	u64 initial, min, max;
} settings[THR_SETTINGS] = {
	[THR_SET_ON_FULL] = { "on_full", { "evict", "queue", "error" }, .max = THR_FULL_ERROR },
	[THR_SET_LOW_WATER] = { "low_water", .initial = 10, .max = 100 },
	[THR_SET_ROW_LIMIT] = { "row_limit", .max = BIT_ULL(32) },
	[THR_SET_CLEANER] = { "cleaner", { "idle", "on", "off" }, .max = THR_CLEANER_OFF },
	[THR_SET_DISCARD] = { "discard", { "ignore", "passdown" }, .max = THR_DISCARD_PASSDOWN },
	[THR_SET_FULL_TIMEOUT] = { "full_timeout", .initial = 60, .max = 86400 },
	[THR_SET_CACHE_SIZE] = { "cache_size", .initial = 32768, .min = 128, .max = BIT_ULL(28) },
	[THR_SET_DIFF_WINDOW] = { "diff_window", .initial = 4, .max = BIT_ULL(32) },
	[THR_SET_CHECKPOINT_EVERY] = { "checkpoint_every", .initial = 64, .min = 1,
				       .max = BIT_ULL(32) },
	[THR_SET_CHECKPOINT_RANK] = { "checkpoint_rank", .initial = 1, .min = 1,
				      .max = THR_MAX_RANK },
	[THR_SET_COLD_RANKS] = { "cold_ranks", .max = BIT_ULL(THR_MAX_RANK + 1) - 1 },
	[THR_SET_COLD_AFTER] = { "cold_after", .max = BIT_ULL(32) },
	[THR_SET_SEAL] = { "seal", { "off", "on" }, .max = true },
	[THR_SET_ON_FAILURE] = { "on_failure", { "error", "continue" },
				 .max = THR_FAILURE_CONTINUE },
	[THR_SET_FAILURE_TIMEOUT] = { "failure_timeout", .max = 86400 },
	[THR_SET_EVICT_OVERLAYS] = { "evict_overlays", { "off", "on" }, .max = true },
};

const char *thr_setting_name(enum thr_setting setting)
{
	return settings[setting].name;
}

static void show_ranks(u64 ranks, char *text)
{
	unsigned int rank, length = 0;

	for (rank = 0; rank <= THR_MAX_RANK; rank++) {
		if (ranks & BIT(rank)) {
			text[length++] = '0' + rank;
			text[length++] = ',';
		}
	}
	if (length)
		text[length - 1] = '\0';
	else
		strscpy(text, "none", THR_SETTING_SIZE);
}

u64 thr_failure_timeout(struct thr_pool *pool)
{
	return READ_ONCE(pool->settings[THR_SET_FAILURE_TIMEOUT]) ?: FAILURE_TIMEOUT;
}

void thr_setting_show(struct thr_pool *pool, enum thr_setting setting, char *text)
{
	u64 value = setting == THR_SET_ROW_LIMIT ? thr_row_limit(pool) : pool->settings[setting];

	if (setting == THR_SET_FAILURE_TIMEOUT)
		value = thr_failure_timeout(pool);
	if (setting == THR_SET_COLD_RANKS)
		show_ranks(value, text);
	else if (settings[setting].words[0])
		snprintf(text, THR_SETTING_SIZE, "%s", settings[setting].words[value]);
	else
		snprintf(text, THR_SETTING_SIZE, "%llu", value);
}

bool thr_setting_valid(u64 setting, u64 value)
{
	return setting < THR_SETTINGS && value >= settings[setting].min &&
	       value <= settings[setting].max;
}

void thr_settings_default(struct thr_pool *pool)
{
	unsigned int i;

	for (i = 0; i < THR_SETTINGS; i++)
		pool->settings[i] = settings[i].initial;
}

static bool is_rank(char digit)
{
	return digit >= '0' && digit <= '0' + THR_MAX_RANK;
}

/* Such as "0,5-8". */
static bool parse_ranks(const char *text, u64 *ranks)
{
	*ranks = 0;
	if (!strcmp(text, "none"))
		return true;
	while (is_rank(*text)) {
		unsigned int first = *text++ - '0', last = first;

		if (*text == '-' && is_rank(text[1]) && text[1] >= text[-1]) {
			last = text[1] - '0';
			text += 2;
		}
		*ranks |= BIT(last + 1) - BIT(first);
		if (*text != ',')
			return !*text;
		text++;
	}
	return false;
}

static int parse(struct thr_pool *pool, enum thr_setting index, const char *text, u64 *value)
{
	const struct setting *setting = &settings[index];
	const char *const *words = setting->words;
	unsigned long long number;

	if (index == THR_SET_COLD_RANKS && parse_ranks(text, value))
		return 0;
	if (index == THR_SET_COLD_RANKS)
		return thr_refuse(pool, -EINVAL,
				  "cold_ranks must be none, or ranks from 0 to %u as in 3,5-8",
				  THR_MAX_RANK);
	if (!words[0]) {
		if (kstrtoull(text, 10, &number) || !thr_setting_valid(index, number))
			return thr_refuse(pool, -EINVAL, "%s must be a number from %llu to %llu",
					  setting->name, setting->min, setting->max);
		*value = number;
		return 0;
	}

	for (*value = 0; *value <= setting->max; ++*value)
		if (!strcmp(text, words[*value]))
			return 0;
	return thr_refuse(pool, -EINVAL, "%s must be one of: %s %s %s", setting->name, words[0],
			  words[1], words[2] ?: "");
}

/* Earlier releases overlook a setting in the superblock, but refuse it in the journal. */
static int set_by_checkpoint(struct thr_pool *pool, enum thr_setting setting, u64 value)
{
	u64 old = pool->settings[setting];
	int r;

	WRITE_ONCE(pool->settings[setting], value);
	pool->work.operations++;
	r = thr_pool_checkpoint(pool);
	if (r)
		WRITE_ONCE(pool->settings[setting], old);
	return r;
}

int thr_setting_set(struct thr_pool *pool, const char *key, const char *text)
{
	struct thr_disk_op op;
	unsigned int i;
	u64 value;
	int r;

	for (i = 0; strcmp(key, settings[i].name);)
		if (++i == THR_SETTINGS)
			return thr_refuse(pool, -EINVAL, "unknown setting: %.64s", key);
	r = parse(pool, i, text, &value);
	if (r)
		return r;
	if (thr_pool_failed(pool))
		return thr_refuse(pool, -EIO, "the pool has failed");

	op = thr_op(THR_OP_SET, i, value);
	thr_pool_lock_all(pool);
	if (i == THR_SET_SEAL)
		r = value ? thr_pool_enable(pool, THR_FEATURE_SEALS) : 0;
	if (i >= THR_SET_ON_FAILURE)
		r = set_by_checkpoint(pool, i, value);
	/* The release before seals would take even "off" for damage. */
	else if (!r && (i != THR_SET_SEAL || value != pool->settings[i]))
		r = thr_journal_perform(pool, &op);
	thr_pool_unlock_all(pool);
	return r;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The module's own parsers of tables, messages and settings, over a real pool. A
 * line of the input is a table of either target, "room N" for the size of the
 * replies that follow, "write N", or else a message.
 *
 * A refusal must give a cause and undo all that it did, a table that is printed
 * must load again, and no message may leave the pool inconsistent.
 */

#include "fuzz.h"
#include "live.h"
#include "volume.h"

#define MAX_LINES	24
#define MAX_WORDS	160
#define TABLE_SIZE	1024

static struct mapped_device volume_md, shadow_md;
static unsigned int logged;

static void count_line(const char *name, const char *line)
{
	logged++;
	if (getenv("FUZZ_LOG"))
		fprintf(stderr, "%s\n", line);
}

/* Into an array of just that size, so that the sanitizer sees a word too many. */
static struct dm_arg_set split(char *line)
{
	char *words[MAX_WORDS], *word;
	unsigned int count = 0;

	while (count < MAX_WORDS && (word = strsep(&line, " \t")))
		if (*word)
			words[count++] = word;
	return (struct dm_arg_set){
		count, memcpy(malloc(count * sizeof(*words)), words, count * sizeof(*words))
	};
}

static bool load(struct target_type *type, struct dm_target *ti, struct dm_arg_set args)
{
	int debts = kernel_debts();

	*ti = (struct dm_target){ type == volume_type ? &volume_md : &shadow_md, .len = 256 };
	if (!type->ctr(ti, args.argc, args.argv))
		return true;
	require(ti->error && kernel_debts() == debts);
	return false;
}

static void try_table(struct target_type *type, struct dm_arg_set args, unsigned int room)
{
	char table[TABLE_SIZE], words[TABLE_SIZE], *status;
	struct dm_target ti, again;

	if (!load(type, &ti, args))
		return;
	status = malloc(room + 1);
	type->status(&ti, STATUSTYPE_INFO, 0, status, room + 1);
	type->status(&ti, STATUSTYPE_TABLE, 0, status, room + 1);
	type->status(&ti, STATUSTYPE_TABLE, 0, table, sizeof(table));
	free(status);

	args = split(memcpy(words, table, sizeof(words)));
	require(load(type, &again, args));
	type->status(&again, STATUSTYPE_TABLE, 0, words, sizeof(words));
	require(!strcmp(table, words));
	type->dtr(&again);
	type->dtr(&ti);
	free(args.argv);
}

static void try_message(struct dm_target *ti, struct dm_arg_set args, unsigned int room)
{
	unsigned int before = logged;
	char *reply = malloc(room);
	int r = volume_type->message(ti, args.argc, args.argv, reply, room);

	require(r >= 0 || logged > before);
	require(r <= 1 && (!room || strnlen(reply, room) < room));
	free(reply);
}

static void try_line(struct dm_target *ti, char *line, unsigned int *room)
{
	struct dm_arg_set args = split(line), rest = args;
	const char *first = dm_shift_arg(&rest) ?: "";
	int debts = kernel_debts();
	unsigned int number;

	if (!strcmp(first, "thresher"))
		try_table(volume_type, rest, *room);
	else if (!strcmp(first, "shadow"))
		try_table(&thr_shadow_target, rest, *room);
	else if (!strcmp(first, "room") && rest.argc && !kstrtouint(*rest.argv, 10, &number))
		*room = number % 4096;
	else if (!strcmp(first, "write") && rest.argc && !kstrtouint(*rest.argv, 10, &number))
		live_write(number);
	else if (args.argc)
		try_message(ti, args, *room);
	require(kernel_debts() == debts);
	free(args.argv);
}

static void activate(struct dm_target *ti, bool may_lose)
{
	char table[] = "8:0 8:16 8 2 pool_dev 8:32";
	struct dm_arg_set args = split(table);
	struct thr_target *target;

	require(!init_module());
	volume_md.disk.part0 = bdev_of(VOLUME_DEV);
	shadow_md.disk.part0 = bdev_of(VOLUME_DEV + 1);
	require(load(volume_type, ti, args));
	free(args.argv);

	target = ti->private;
	target->pool = live_open(may_lose);
	target->config = target->pool->config;
	the_volume.md = &volume_md;
	the_volume.dev = VOLUME_DEV;
	the_volume.target = target;
	the_volume.pool = target->pool;
	INIT_LIST_HEAD(&the_volume.pins.list);
	target->pool->config.pins = &the_volume.pins;
}

int fuzz_one(const u8 *data, size_t size)
{
	char *text = strndup((const char *)data, size), *rest = text, *line;
	/* Keeping costs snapshots their unsealed chunks, and restoring those makes holes. */
	bool may_lose = strcasestr(text, "keep_master") && strcasestr(text, "restore");
	unsigned int room = 2048, lines = 0;
	struct dm_target ti;

	shim.log = count_line;
	activate(&ti, may_lose);
	while (lines++ < MAX_LINES && (line = strsep(&rest, "\n")))
		try_line(&ti, line, &room);
	volume_type->dtr(&ti);
	require(!kernel_debts());
	live_close();
	free(text);
	return 0;
}

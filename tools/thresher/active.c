// SPDX-License-Identifier: GPL-2.0-only
/* Tables, status lines and replies of the thresher target, written and parsed. */

#include <sys/sysmacros.h>
#include <unistd.h>

#include "active.h"

int volume_name(const char *text, char *name)
{
	if (starts_with(text, MAPPER_FOLDER))
		text += strlen(MAPPER_FOLDER);
	if (strchr(text, '@'))
		return fail(STATUS_USAGE, "'%s' names a snapshot, and a volume is wanted here",
			    text);
	if (!volume_name_is_valid(text))
		return fail(STATUS_USAGE, "bad volume name '%s': " VOLUME_NAME_RULE, text);
	copy_text(name, text, VOLUME_NAME_SIZE);
	return 0;
}

char *field_text(char *value, size_t size, const char *line, const char *key)
{
	size_t length = strlen(key);

	*value = '\0';
	for (; *line; line += strspn(line, " ")) {
		size_t word = strcspn(line, " ");

		if (word > length && !strncmp(line, key, length) && line[length] == '=') {
			copy_text(value, line + length + 1, min(size, word - length));
			break;
		}
		line += word;
	}
	return value;
}

u64 field_number(const char *line, const char *key)
{
	char text[TEXT_SIZE];

	return strtoull(field_text(text, sizeof(text), line, key), NULL, 10);
}

static void layout_add(struct layout *layout, const char *text, bool cold)
{
	if (layout->count < MAX_MEMBERS) {
		layout->devices[layout->count].dev = device_number(text);
		layout->devices[layout->count++].cold = cold;
	}
}

static void layout_parse(struct layout *layout, struct mapping *table)
{
	const char *word;

	*layout = (struct layout){ .sectors = table->sectors, .mode = "cow" };
	layout->master = device_number(strtok(table->line, " "));
	layout_add(layout, strtok(NULL, " "), false);
	layout->chunk = strtoull(strtok(NULL, " ") ?: "", NULL, 10) * SECTOR_BYTES;
	/* What is meant for one activation is left out. */
	while ((word = strtok(NULL, " "))) {
		if (!strcmp(word, "mode"))
			copy_text(layout->mode, strtok(NULL, " ") ?: "", sizeof(layout->mode));
		else if (!strcmp(word, "pool_dev") || !strcmp(word, "cold_dev"))
			layout_add(layout, strtok(NULL, " "), *word == 'c');
	}
}

unsigned int layout_find(const struct layout *layout, dev_t dev)
{
	unsigned int i = 0;

	while (i < layout->count && layout->devices[i].dev != dev)
		i++;
	return i;
}

static void layout_print(const struct layout *layout, const char *name, struct mapping *table)
{
	unsigned int words = 2 * (layout->count + !!layout->abandoned + !!layout->outages) +
			     layout->accept_changed_master + layout->keep_master;
	unsigned int first = 0, i;
	char *end = table->line;

	*table = (struct mapping){ .sectors = layout->sectors, .target = VOLUME_TARGET };
	copy_text(table->name, name, sizeof(table->name));
	snprintf(table->uuid, sizeof(table->uuid), VOLUME_UUID_PREFIX "%s", name);

	while (first + 1 < layout->count && layout->devices[first].cold)
		first++;
	end += sprintf(end, "%u:%u %u:%u %llu %u mode %s", major(layout->master),
		       minor(layout->master), major(layout->devices[first].dev),
		       minor(layout->devices[first].dev), layout->chunk / SECTOR_BYTES,
		       words, layout->mode);
	for (i = 0; i < layout->count; i++)
		if (i != first)
			end += sprintf(end, " %s_dev %u:%u",
				       layout->devices[i].cold ? "cold" : "pool",
				       major(layout->devices[i].dev),
				       minor(layout->devices[i].dev));
	if (layout->accept_changed_master)
		end += sprintf(end, " accept_changed_master");
	if (layout->keep_master)
		end += sprintf(end, " keep_master");
	if (layout->abandoned)
		end += sprintf(end, " abandoned %llu", layout->abandoned);
	if (layout->outages)
		sprintf(end, " outages %llu", layout->outages);
}

int layout_create(const char *name, const struct layout *layout)
{
	struct mapping table, left;

	layout_print(layout, name, &table);
	/* An activation that was killed may have left the device without a table. */
	if (!mapper_table(name, &left) && !*left.target && !strcmp(left.uuid, table.uuid))
		mapper_remove(&left, REMOVE_RETRY);
	return mapper_create(&table);
}

int layout_reload(const struct volume *volume, const struct layout *layout)
{
	struct mapping table, old;
	struct layout present;
	int r = mapper_table(volume->name, &old);

	if (r)
		return r;
	layout_parse(&present, &old);
	layout_print(&present, volume->name, &old);
	layout_print(layout, volume->name, &table);
	old.dev = volume->state.dev;
	table.dev = volume->state.dev;
	return mapper_reload(&table, &old);
}

int volume_refresh(struct volume *volume)
{
	int r = mapper_status(volume->name, &volume->state);

	return r ? mapper_fail(r, "cannot get the status of %s", volume->name) : 0;
}

/* A virtual machine makes no exclusive claim. udev opens devices too, but for a moment. */
int volume_check_closed(struct volume *volume)
{
	unsigned int tries;

	for (tries = 0; tries < OPENER_TRIES; tries++) {
		int r = device_check_unused(volume->state.dev) ?: volume_refresh(volume);

		if (r || !volume->state.openers)
			return r;
		usleep(OPENER_RETRY_US);
	}
	return mapping_busy(&volume->state);
}

int mapping_busy(const struct mapping *mapping)
{
	return advise(fail(STATUS_BUSY, MAPPER_FOLDER "%s is open in a program", mapping->name),
		      "fuser shows which.");
}

/* A command that was killed within instant_take() leaves its lock file, unlocked. */
static void resume_if_orphaned(const struct mapping *volume)
{
	int lock;

	if (!file_exists(LOCK_SUSPEND, volume->name) ||
	    lock_take(LOCK_SUSPEND, volume->name, false, &lock))
		return;
	if (!mapper_resume(volume))
		unlink(FILE_PATH(LOCK_SUSPEND, volume->name));
	close(lock);
	mapper_sync();
}

int volume_try(const char *text, struct volume *volume, bool *active)
{
	struct mapping *table = &volume->state;
	int r;

	*volume = (struct volume){};
	*active = false;
	r = volume_name(text, volume->name);
	if (r)
		return r;
	r = mapper_table(volume->name, table);
	if (r == -ENXIO || (!r && !*table->target && starts_with(table->uuid, VOLUME_UUID_PREFIX)))
		return 0;
	if (r)
		return mapper_fail(r, "cannot look for %s", volume->name);
	if (strcmp(table->target, VOLUME_TARGET) != 0)
		return fail(STATUS_BUSY, MAPPER_FOLDER "%s is another kind of device, not a volume",
			    volume->name);

	*active = true;
	layout_parse(&volume->layout, table);
	if (table->suspended)
		resume_if_orphaned(table);
	return volume_refresh(volume);
}

int volume_missing(const char *name)
{
	if (file_exists(FILE_RECORD, name))
		return advise(fail(STATUS_MISSING, "the volume %s is not active", name),
			      "Bring it up with 'thresher activate %s'.", name);
	return advise(fail(STATUS_MISSING, "there is no volume '%s'", name),
		      "'thresher status' lists the volumes.");
}

int volume_open(const char *text, struct volume *volume)
{
	bool active;

	return volume_try(text, volume, &active) ?: (active ? 0 : volume_missing(volume->name));
}

void volume_close(struct volume *volume)
{
	free(volume->snapshots);
	volume->snapshots = NULL;
	volume->count = 0;
}

int with_table_locked(const struct args *args,
		      int (*run)(const struct args *args, struct volume *volume))
{
	char name[VOLUME_NAME_SIZE];
	struct volume volume;
	int lock, r = volume_name(args->operands[0], name) ?:
		      lock_take(LOCK_TABLE, name, true, &lock);

	if (r)
		return r;
	r = volume_open(name, &volume) ?: run(args, &volume);
	close(lock);
	return r;
}

int volume_names(struct names *names, bool recorded)
{
	struct mapping *mappings;
	size_t count, i;
	int r = mapper_list(VOLUME_TARGET, &mappings, &count);

	for (i = 0; i < count; i++) {
		if (!volume_name_is_valid(mappings[i].name))
			warn("leaving out the volume '%s'; give it a name with 'dmsetup rename': "
			     VOLUME_NAME_RULE, mappings[i].name);
		names_add(names, mappings[i].name);
	}
	free(mappings);
	if (recorded)
		names_add_files(names, FILE_RECORD);
	return r ? mapper_fail(r, "cannot list the volumes") : 0;
}

int visit_volumes(const struct args *args, bool recorded, volume_fn visit, void *context)
{
	struct names all = {};
	int status = args->count ? 0 : volume_names(&all, recorded), r;
	char name[VOLUME_NAME_SIZE];
	size_t i;

	for (i = 0; i < args->count; i++) {
		r = volume_name(args->operands[i], name) ?: visit(args, name, context);
		status = status ?: r;
	}
	if (status)
		all.count = 0;
	for (i = 0; i < all.count; i++) {
		r = visit(args, all.names[i], context);
		status = status ?: r;
	}
	free(all.names);
	return status;
}

static void add_snapshot(struct volume *volume, const char *line)
{
	struct snapshot snapshot = {
		.id = field_number(line, "id"),
		.sectors = field_number(line, "sectors"),
		.time = (s64)field_number(line, "time"),
		.rank = field_number(line, "rank"),
	};

	if (*field_text(snapshot.name, sizeof(snapshot.name), line, "name") == '-')
		*snapshot.name = '\0';
	if (*field_text(snapshot.flags, sizeof(snapshot.flags), line, "flags") == '-')
		*snapshot.flags = '\0';
	field_text(snapshot.label, sizeof(snapshot.label), line, *snapshot.name ? "name" : "id");
	volume->snapshots = grow(volume->snapshots, volume->count, sizeof(snapshot));
	volume->snapshots[volume->count++] = snapshot;
}

int volume_list(struct volume *volume)
{
	size_t before;

	volume_close(volume);
	do {
		u64 from = volume->count ? volume->snapshots[volume->count - 1].id + 1 : 0;
		char *page, *line;
		int r = mapper_message(&volume->state, &page, "list %llu", from);

		if (r)
			return mapper_fail(r, "cannot list the snapshots of %s", volume->name);
		before = volume->count;
		for (line = strtok(page, "\n"); line; line = strtok(NULL, "\n"))
			add_snapshot(volume, line);
		free(page);
	} while (volume->count > before);
	return 0;
}

static int compare_id(const void *id, const void *snapshot)
{
	u64 one = *(const u64 *)id, other = ((const struct snapshot *)snapshot)->id;

	return (one > other) - (one < other);
}

struct snapshot *snapshot_by_id(const struct volume *volume, u64 id)
{
	if (!volume->snapshots)
		return NULL;
	return bsearch(&id, volume->snapshots, volume->count, sizeof(struct snapshot), compare_id);
}

struct snapshot *snapshot_by_name(const struct volume *volume, const char *name)
{
	size_t i;

	for (i = 0; *name && i < volume->count; i++)
		if (!strcmp(volume->snapshots[i].name, name))
			return &volume->snapshots[i];
	return NULL;
}

int snapshot_find(const struct volume *volume, const char *spec, struct snapshot **snapshot)
{
	u64 id;

	*snapshot = parse_number(spec, &id) ? snapshot_by_id(volume, id) :
		    snapshot_by_name(volume, spec);
	if (!*snapshot && volume->count && !strcmp(spec, "latest"))
		*snapshot = &volume->snapshots[volume->count - 1];
	if (*snapshot)
		return 0;
	return advise(fail(STATUS_MISSING, "%s has no snapshot '%s'", volume->name, spec),
		      "'thresher list %s' shows those that it has.", volume->name);
}

bool snapshot_is(const struct snapshot *snapshot, const char *flag)
{
	const char *found = strstr(snapshot->flags, flag);

	return found && (found == snapshot->flags || found[-1] == ',') &&
	       strchr(",", found[strlen(flag)]);
}

int check_snapshot_name(const struct volume *volume, const char *name)
{
	if (!snapshot_name_is_valid(name))
		return fail(STATUS_USAGE, "bad snapshot name '%s': " SNAPSHOT_NAME_RULE, name);
	if (volume && snapshot_by_name(volume, name))
		return advise(fail(STATUS_BUSY, "there is a snapshot %s@%s already", volume->name,
				   name),
			      "Delete it, or choose another name with --name.");
	return 0;
}

int parse_rank(const char *text, unsigned int *rank)
{
	u64 number;

	if (!parse_number(text, &number) || !number || number > MAX_RANK)
		return fail(STATUS_USAGE, "bad rank '%s': use 1 to %u, higher for a longer life",
			    text, MAX_RANK);
	*rank = number;
	return 0;
}

int snapshot_request(const struct volume *volume, const struct request *request, u64 *id)
{
	char rank[TEXT_SIZE] = "lazy", *reply;
	int r;

	if (request->rank)
		snprintf(rank, sizeof(rank), "rank %u", request->rank);
	/* Whoever suspended it has frozen it, or chose not to. */
	r = mapper_message(&volume->state, &reply, "snapshot %s%s%s%s", rank,
			   request->name ? " name " : "", request->name ?: "",
			   request->freeze && !volume->state.suspended ? " freeze" : "");
	if (r)
		return r;
	*id = strtoull(reply, NULL, 10);
	free(reply);
	return 0;
}

int snapshot_take(const struct volume *volume, const struct request *request, u64 *id)
{
	int r = snapshot_request(volume, request, id);

	return r ? mapper_fail(r, "cannot take a snapshot of %s", volume->name) : 0;
}

void extents_add(struct extents *extents, u64 start, u64 length)
{
	struct extent *last = extents->count ? &extents->extents[extents->count - 1] : NULL;

	extents->total += length;
	if (last && last->start + last->length == start) {
		last->length += length;
	} else if (length) {
		extents->extents = grow(extents->extents, extents->count, sizeof(*last));
		extents->extents[extents->count++] = (struct extent){ start, length };
	}
}

u64 extents_parse(struct extents *extents, char *reply)
{
	u64 end = 0;
	char *line;

	for (line = strtok(reply, "\n"); line; line = strtok(NULL, "\n")) {
		u64 start = field_number(line, "start"), sectors = field_number(line, "sectors");

		extents_add(extents, start * SECTOR_BYTES, sectors * SECTOR_BYTES);
		end = start + sectors;
	}
	return end;
}

int volume_changes(const struct volume *volume, u64 one, u64 other, struct extents *extents)
{
	u64 from = 0, before;

	do {
		char *page;
		int r = mapper_message(&volume->state, &page, "changes %llu %llu %llu", one, other,
				       from);

		if (r)
			return mapper_fail(r, "cannot find what changed in %s", volume->name);
		before = from;
		from = extents_parse(extents, page);
		free(page);
	} while (from > before);
	return 0;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * status, list, usage and changes.
 */

#include "bases.h"
#include "boot.h"
#include "commands.h"
#include "guard.h"
#include "lost.h"
#include "members.h"
#include "outage.h"
#include "settings.h"
#include "shadow.h"

static const struct column volume_columns[] = {
	{ "name", "name" },
	{ "state", "state" },
	{ "mode", "mode" },
	{ "size", "size_bytes", CELL_SIZE },
	{ "snapshots", "snapshots", CELL_NUMBER },
	{ "pool", "total_bytes", CELL_SIZE },
	{ "used", "used_bytes", CELL_SIZE },
	{ "use%", "used_percent", CELL_PERCENT },
	{ "pending", "pending_bytes", CELL_SIZE },
	{ "master", "master_device" },
	{ "free", "free_bytes", CELL_SIZE, true },
	{ "chunk", "chunk_bytes", CELL_SIZE, true },
	{ "devices", "pool_devices", CELL_TEXT, true },
	{ "cold", "cold_devices", CELL_TEXT, true },
	{ "evicted", "evicted", CELL_NUMBER, true },
	{ "damaged", "damaged", CELL_NUMBER, true },
	{ "scrub", "scrub", CELL_TEXT, true },
	{ "unsealed", "unsealed_bytes", CELL_SIZE, true },
	{ "guarded", "guarded", CELL_TEXT, true },
	{ "outage", "outage", CELL_TEXT, true },
	{ "outages", "outages", CELL_NUMBER, true },
	{ "lost", "lost_bytes", CELL_SIZE, true },
	{}
};

static u64 status_bytes(const struct volume *volume, const char *key)
{
	return status_number(volume, key) * SECTOR_BYTES;
}

static u64 pending_bytes(const struct volume *volume)
{
	return pending_sectors(volume->state.line) * SECTOR_BYTES;
}

static double percent(u64 part, u64 whole)
{
	return whole ? 100.0 * (double)part / (double)whole : 0;
}

static const char *state_of(const struct volume *volume, char *text)
{
	field_text(text, TEXT_SIZE, volume->state.line, "state");
	return volume->state.suspended && !strcmp(text, "ok") ? "suspended" : text;
}

static void put_device(json_object *row, const char *path, bool cold)
{
	json_object_array_add(json_object_object_get(row, cold ? "cold_devices" : "pool_devices"),
			      need(json_object_new_string(path)));
}

/* The release of the next boot's kernel if it lacks the module, or NULL. */
static const char *kernel_without_module(void)
{
	static char release[NAME_MAX];
	static int lacks = -1;

	if (lacks < 0)
		lacks = boot_lacks_module(release);
	return lacks ? release : NULL;
}

static json_object *volume_row(json_object *rows, const char *name, const char *master, u64 chunk)
{
	json_object *row = new_row(rows);

	put_text(row, "name", name);
	put_text(row, "state", "inactive");
	put_text(row, "master_device", master);
	put_words(row, "pool_devices", "");
	put_words(row, "cold_devices", "");
	put_number(row, "chunk_bytes", chunk);
	put_bool(row, "module_missing_at_boot", kernel_without_module());
	return row;
}

/* Every key of the kernel's status, so that those of a later module show too. */
static void put_status(json_object *row, const struct volume *volume)
{
	char *line = need(strdup(volume->state.line)), *key;

	for (key = strtok(line, " "); key; key = strtok(NULL, " ")) {
		char *value = strchr(key, '='), *unit;
		u64 number;

		if (!value)
			continue;
		*value++ = '\0';
		unit = strstr(key, "_sectors");
		if (is_setting(key))
			continue;
		if (!parse_number(value, &number)) {
			put_text(row, key, value);
		} else if (unit) {
			copy_text(unit, "_bytes", sizeof("_bytes"));
			put_number(row, key, number * SECTOR_BYTES);
		} else {
			put_number(row, key, number);
		}
	}
	free(line);
}

static void put_lost(json_object *row, const struct volume *volume)
{
	json_object *ranges = need(json_object_new_array());
	struct lost lost;
	size_t i;

	lost_find(volume, &lost);
	for (i = 0; i < lost.count; i++) {
		json_object *range = new_row(ranges);

		put_number(range, "offset_bytes", lost.first[i].start);
		put_number(range, "length_bytes", lost.first[i].length);
	}
	json_object_object_add(row, "lost_ranges", ranges);
}

static void put_active(json_object *rows, const struct volume *volume)
{
	const struct layout *layout = &volume->layout;
	json_object *row =
		volume_row(rows, volume->name, DEVICE_PATH(layout->master), layout->chunk);
	double used = percent(status_number(volume, "used_sectors"),
			      status_number(volume, "total_sectors"));
	char text[TEXT_SIZE];
	unsigned int i;

	for (i = 0; i < layout->count; i++)
		put_device(row, DEVICE_PATH(layout->devices[i].dev), layout->devices[i].cold);
	put_text(row, "mode", layout->mode);
	put_bool(row, "guarded", false);
	put_text(row, "device", DEVICE_PATH(volume->state.dev));
	put_number(row, "size_bytes", layout->sectors * SECTOR_BYTES);
	put_status(row, volume);
	put_lost(row, volume);
	put_text(row, "state", state_of(volume, text));
	put_bool(row, "low_on_space", status_number(volume, "low_on_space"));
	put_number(row, "pending_bytes", pending_bytes(volume));
	snprintf(text, sizeof(text), "%.2f", used);
	json_object_object_add(row, "used_percent", need(json_object_new_double_s(used, text)));
	json_object_object_add(row, "settings", settings_json(volume));
}

static void put_inactive(json_object *rows, const char *name, const struct record *record)
{
	json_object *row = volume_row(rows, name, record->master, record->chunk);
	unsigned int i;

	for (i = 0; i < record->count; i++)
		put_device(row, record->members[i].spec, record->members[i].cold);
	put_text(row, "mode", record->mode);
	put_bool(row, "guarded", guard_stands(name));
}

#define LINE(title, format, ...) printf("  %-13s " format "\n", title, ##__VA_ARGS__)

static void print_space(const struct volume *volume)
{
	static const char *const parts[][2] = {
		{ "packed_sectors", "Packed" }, { "overlay_sectors", "Overlays" },
		{ "index_sectors", "Index" }, { "evacuating_sectors", "Evacuating" },
	};
	u64 used = status_bytes(volume, "used_sectors");
	u64 total = status_bytes(volume, "total_sectors");
	char key[TEXT_SIZE], title[TEXT_SIZE];
	unsigned int i;

	LINE("Pool space", "%s of %s used (%.1f%%), %s free for new writes%s", SIZE_TEXT(used),
	     SIZE_TEXT(total), percent(used, total),
	     SIZE_TEXT(status_bytes(volume, "free_sectors")),
	     status_number(volume, "low_on_space") ? ": low on space" : "");
	if (status_number(volume, "cold_total_sectors"))
		LINE("Cold tier", "%s of %s used%s",
		     SIZE_TEXT(status_bytes(volume, "cold_used_sectors")),
		     SIZE_TEXT(status_bytes(volume, "cold_total_sectors")),
		     status_number(volume, "cold_silent") ? "; a device does not answer" : "");
	for (i = 0; i <= MAX_RANK; i++) {
		snprintf(key, sizeof(key), "rank%u_sectors", i);
		snprintf(title, sizeof(title), "Rank %u", i);
		if (status_number(volume, key))
			LINE(i ? title : "Lazy", "%s", SIZE_TEXT(status_bytes(volume, key)));
	}
	for (i = 0; i < ARRAY_SIZE(parts); i++)
		if (status_number(volume, parts[i][0]))
			LINE(parts[i][1], "%s", SIZE_TEXT(status_bytes(volume, parts[i][0])));
}

static void print_health(const struct volume *volume)
{
	const struct note *scrubbed = NULL;
	struct notes notes;

	if (!notes_load(volume, &notes))
		scrubbed = notes_find(&notes, NOTE_SCRUBBED, NULL);
	if (status_is(volume, "scrub", "running"))
		LINE("Scrub", "running, %.0f%% done",
		     percent(status_number(volume, "scrubbed_sectors"),
			     status_number(volume, "scrub_total_sectors")));
	else
		LINE("Last scrub", "%s", scrubbed ? TIME_TEXT(scrubbed->time) : "never");
	if (status_is(volume, "seal", "on"))
		LINE("Unsealed", "at most %s of what snapshots share with the master",
		     SIZE_TEXT(status_bytes(volume, "unsealed_sectors")));
	else
		LINE("Unsealed", "all that snapshots share with the master: seal is off");
	LINE("Errors found", "%llu", status_number(volume, "damaged"));
	if (status_number(volume, "lost_sectors"))
		LINE("Lost", "%s of the live volume",
		     SIZE_TEXT(status_bytes(volume, "lost_sectors")));
	if (status_number(volume, "outages"))
		LINE("Outages", "%llu, in which the volume went on without its pool",
		     status_number(volume, "outages"));
	LINE("Memory", "%s", SIZE_TEXT(status_number(volume, "memory_bytes")));
	free(notes.notes);
}

static void print_active(const struct volume *volume)
{
	const struct layout *layout = &volume->layout;
	char text[TEXT_SIZE];
	unsigned int i;

	printf("%s\n", volume->name);
	if (in_outage(volume))
		LINE("State", "%s: %s", state_of(volume, text), outage_summary(volume));
	else
		LINE("State", "%s", state_of(volume, text));
	LINE("Device", "%s, %s in chunks of %s", DEVICE_PATH(volume->state.dev),
	     SIZE_TEXT(layout->sectors * SECTOR_BYTES), SIZE_TEXT(layout->chunk));
	if (status_is(volume, "master", "complete"))
		LINE("Master", "%s, complete", DEVICE_PATH(layout->master));
	else
		LINE("Master", "%s, incomplete: %s to drain", DEVICE_PATH(layout->master),
		     SIZE_TEXT(pending_bytes(volume)));
	for (i = 0; i < layout->count; i++)
		LINE(layout->devices[i].cold ? "Cold device" : "Pool device", "%s",
		     is_stand_in(layout->devices[i].dev) ? "missing" :
							   DEVICE_PATH(layout->devices[i].dev));
	LINE("Snapshots", "%llu, and %llu evicted so far", status_number(volume, "snapshots"),
	     status_number(volume, "evicted"));
	print_space(volume);
	print_health(volume);
	LINE("At boot", "%s", !file_exists(FILE_RECORD, volume->name) ?
	     "stays down: it was not made by 'thresher create'" :
	     kernel_without_module() ? "stays down: the next kernel has no module" : "comes up");
	puts("  Settings");
	settings_print(volume, "    ");
}

/* A script that polls has the keys, and does not want a warning each time. */
static bool is_for_people(const struct args *args)
{
	return !arg(args, "json") && !arg(args, "noheadings");
}

static int status_one(const struct args *args, const char *name, void *rows)
{
	struct volume volume;
	struct record record;
	bool active;
	int r = volume_try(name, &volume, &active);

	if (!r && !active && !file_exists(FILE_RECORD, name))
		return volume_missing(name);
	if (!r && !active)
		r = record_load(name, &record);
	if (r)
		return r;
	if (active && starts_with(volume.state.uuid, VOLUME_UUID_PREFIX) &&
	    !file_exists(FILE_RECORD, name)) {
		warn("%s has no record, so the next boot would use its bare master", name);
		print_advice("Run 'thresher remove --keep-pool %s', then 'create --attach'.", name);
	}
	if (!active)
		put_inactive(rows, name, &record);
	else if (args->count && !args->nr_given)
		print_active(&volume);
	else
		put_active(rows, &volume);
	if (active && is_for_people(args)) {
		outage_warn(&volume);
		lost_warn(&volume);
	}
	return 0;
}

static void check_next_boot(void)
{
	struct names recorded = {};

	names_add_files(&recorded, FILE_RECORD);
	if (recorded.count && kernel_without_module()) {
		warn("the newest kernel, %s, has no dm-thresher module", kernel_without_module());
		print_advice("No volume will come up under it. Install its headers and");
		print_advice("dm-thresher-dkms; see 'dkms status'.");
	}
	free(recorded.names);
}

static int status(const struct args *args)
{
	json_object *rows = need(json_object_new_array());
	int r = visit_volumes(args, true, status_one, rows);

	r = print_table(args, "volumes", volume_columns, rows) ?: r;
	check_next_boot();
	return r;
}

const struct command status_command = {
	"status", "[NAME...]", "list the volumes, or show all about one", NULL,
	0, MANY, TABLE_FLAGS(), status,
};

static const struct column snapshot_columns[] = {
	{ "volume", "volume" },
	{ "id", "id", CELL_NUMBER },
	{ "name", "name" },
	{ "rank", "rank", CELL_NUMBER },
	{ "time", "time", CELL_TIME },
	{ "size", "size_bytes", CELL_SIZE },
	{ "flags", "flags" },
	{ "mounted", "mounted" },
	{ "snapshot", "snapshot", CELL_TEXT, true },
	{ "usage", "usage_bytes", CELL_SIZE, true },
	{}
};

static int measure_usage(const struct volume *volume, const char *ids, u64 *bytes)
{
	char *reply;
	int r = mapper_message(&volume->state, &reply, "usage %s", ids);

	if (r)
		return mapper_fail(r, "cannot measure snapshots of %s", volume->name);
	*bytes = field_number(reply, "sectors") * SECTOR_BYTES;
	free(reply);
	return 0;
}

static void put_mount_point(json_object *row, const struct volume *volume,
			    const struct snapshot *snapshot)
{
	struct shadows shadows = {};
	char *folder = NULL;
	size_t i;

	if (snapshot_is(snapshot, "open"))
		shadows_find(volume, snapshot->id, &shadows);
	for (i = 0; !folder && i < shadows.count; i++)
		folder = device_mount_point(shadows.mappings[i].dev);
	put_text(row, "mounted", folder);
	free(folder);
	free(shadows.mappings);
}

/* The kernel's, each after a comma. A base's hold is not shown as one, since it stops no user. */
static char *kernel_flags(const struct snapshot *snapshot, const struct notes *notes, char *text)
{
	bool base = is_held_as_base(notes, snapshot);
	char *words = need(strdup(snapshot->flags)), *end = text, *word;

	for (word = strtok(words, ","); word; word = strtok(NULL, ","))
		if (!base || (strcmp(word, "held") != 0 && strcmp(word, "yields") != 0))
			end += sprintf(end, ",%s", word);
	sprintf(end, "%s", base ? ",base" : "");
	free(words);
	return text;
}

static json_object *snapshot_row(json_object *rows, const struct volume *volume,
				 const struct snapshot *snapshot, const struct notes *notes)
{
	char *full = format_text("%s@%s", volume->name, snapshot->label);
	char text[sizeof(snapshot->flags) + 1];
	char *flags = format_text("%s%s%s%s", kernel_flags(snapshot, notes, text),
				  snapshot->rank ? "" : ",lazy",
				  notes_find(notes, NOTE_SENT, snapshot) ? ",sent" : "",
				  notes_find(notes, NOTE_RECEIVED, snapshot) ? ",received" : "");
	json_object *row = new_row(rows);

	put_text(row, "snapshot", full);
	put_text(row, "volume", volume->name);
	put_number(row, "id", snapshot->id);
	put_text(row, "name", snapshot->name);
	put_number(row, "rank", snapshot->rank);
	put_time(row, snapshot->time);
	put_number(row, "size_bytes", snapshot->sectors * SECTOR_BYTES);
	put_words(row, "flags", flags + !!*flags);
	put_mount_point(row, volume, snapshot);
	free(full);
	free(flags);
	return row;
}

static int list_one(const struct args *args, const char *name, void *rows)
{
	/* It takes a scan of the index for each snapshot. */
	bool usage = strcasestr(arg(args, "output") ?: "", "usage");
	struct notes notes = {};
	struct volume volume;
	size_t i;
	int r = volume_open(name, &volume) ?: volume_list(&volume) ?: notes_load(&volume, &notes);

	for (i = 0; !r && i < volume.count; i++) {
		json_object *row = snapshot_row(rows, &volume, &volume.snapshots[i], &notes);
		u64 bytes = 0;

		r = usage ? measure_usage(&volume, volume.snapshots[i].label, &bytes) : 0;
		if (usage && !r)
			put_number(row, "usage_bytes", bytes);
	}
	free(notes.notes);
	volume_close(&volume);
	return r;
}

static int list(const struct args *args)
{
	json_object *rows = need(json_object_new_array());
	int r = visit_volumes(args, false, list_one, rows);

	return print_table(args, "snapshots", snapshot_columns, rows) ?: r;
}

const struct command list_command = {
	"list", "[NAME...]", "list snapshots",
	"-o +usage adds what deleting each one by itself would free.",
	0, MANY, TABLE_FLAGS(), list,
};

static int usage_selected(const struct args *args, struct selection *selection)
{
	char *ids = zalloc(selection->count * TEXT_SIZE), *end = ids;
	u64 bytes = 0;
	size_t i;
	int r;

	for (i = 0; i < selection->count; i++)
		end += sprintf(end, " %llu", selection->targets[i].snapshot->id);
	r = selection_one_volume(selection) ?: measure_usage(selection->volumes, ids, &bytes);
	free(ids);
	if (!r && arg(args, "json")) {
		json_object *report = need(json_object_new_object());

		put_text(report, "volume", selection->volumes->name);
		put_number(report, "usage_bytes", bytes);
		print_json(report);
	} else if (!r && arg(args, "bytes")) {
		printf("%llu\n", bytes);
	} else if (!r) {
		puts(SIZE_TEXT(bytes));
	}
	return r;
}

static int usage(const struct args *args)
{
	return with_selection(args, args->count, usage_selected);
}

const struct command usage_command = {
	"usage", "NAME@SNAP...", "print the space that deleting these together would free",
	"Neighbours share their data, so together they may free more than each alone.",
	1, MANY, FLAGS(FLAG_JSON, FLAG_BYTES), usage,
};

static int print_changes(const struct args *args, const struct extents *changes)
{
	/* Exact, since a rounded offset is of no use. */
	static const struct column columns[] = {
		{ "offset", "offset_bytes", CELL_NUMBER },
		{ "length", "length_bytes", CELL_NUMBER },
		{}
	}, summary[] = {
		{ "extents", "extents", CELL_NUMBER }, { "changed", "changed_bytes", CELL_SIZE }, {}
	};
	json_object *rows = need(json_object_new_array()), *row;
	size_t i;

	if (arg(args, "summary")) {
		row = new_row(rows);
		put_number(row, "extents", changes->count);
		put_number(row, "changed_bytes", changes->total);
		return print_table(args, "summary", summary, rows);
	}
	for (i = 0; i < changes->count; i++) {
		row = new_row(rows);
		put_number(row, "offset_bytes", changes->extents[i].start);
		put_number(row, "length_bytes", changes->extents[i].length);
	}
	return print_table(args, "changes", columns, rows);
}

static int changes_selected(const struct args *args, struct selection *selection)
{
	struct extents changes = {};
	int r = selection_one_volume(selection) ?:
		volume_changes(selection->volumes, selection->targets[0].snapshot->id,
			       selection->targets[1].snapshot->id, &changes) ?:
		print_changes(args, &changes);

	free(changes.extents);
	return r;
}

static int changes(const struct args *args)
{
	return with_selection(args, 2, changes_selected);
}

const struct command changes_command = {
	"changes", "NAME@A NAME@B", "list what was written between two snapshots, in bytes", NULL,
	2, 2, TABLE_FLAGS({ "summary", 's', NULL, "only how much" }), changes,
};

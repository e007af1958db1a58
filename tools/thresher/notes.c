// SPDX-License-Identifier: GPL-2.0-only
/*
 * A line is: kind id time guid size. Losing the file loses no data: rotation
 * keeps more, and receive has to be told its base.
 */

#include <unistd.h>
#include <xxhash.h>

#include "notes.h"

static const char *const kinds[] = { "sent", "received", "scrubbed" };

static bool parse_note(const char *line, struct note *note)
{
	char kind[16], guid[TEXT_SIZE];

	if (sscanf(line, "%15s %llu %lld %39s %llu", kind, &note->id, &note->time, guid,
		   &note->size) != 5 || !parse_hex(guid, note->guid, GUID_SIZE) ||
	    note->size % SECTOR_BYTES)
		return false;
	for (note->kind = 0; note->kind < ARRAY_SIZE(kinds); note->kind++)
		if (!strcmp(kind, kinds[note->kind]))
			return true;
	return false;
}

static void print_note(FILE *file, const struct note *note)
{
	fprintf(file, "%s %llu %lld %s %llu\n", kinds[note->kind], note->id, note->time,
		UUID_TEXT(note->guid), note->size);
}

static int compare_notes(const void *left, const void *right)
{
	const struct note *one = left, *other = right;

	if (one->id != other->id)
		return one->id < other->id ? -1 : 1;
	return (int)one->kind - (int)other->kind;
}

int notes_load(const struct volume *volume, struct notes *notes)
{
	const char *path = FILE_PATH(FILE_NOTES, volume->name);
	FILE *file = fopen(path, "re");
	unsigned int number = 0;
	char line[256];
	int r;

	*notes = (struct notes){};
	if (!file)
		return errno == ENOENT ? 0 : fail_errno("cannot read %s", path);
	while (fgets(line, sizeof(line), file)) {
		struct note note;

		number++;
		if (!parse_note(line, &note)) {
			warn("%s:%u: ignoring a line that makes no sense", path, number);
			continue;
		}
		notes->notes = grow(notes->notes, notes->count, sizeof(note));
		notes->notes[notes->count++] = note;
	}
	r = ferror(file) ? fail_errno("cannot read %s", path) : 0;
	fclose(file);
	if (notes->count)
		qsort(notes->notes, notes->count, sizeof(struct note), compare_notes);
	return r;
}

const struct note *notes_find(const struct notes *notes, enum note_kind kind,
			      const struct snapshot *snapshot)
{
	const struct note key = { kind, snapshot ? snapshot->id : 0 }, *note;

	if (!notes->count)
		return NULL;
	note = bsearch(&key, notes->notes, notes->count, sizeof(key), compare_notes);
	return note && (!snapshot || note->time == snapshot->time) ? note : NULL;
}

static int rewrite(const struct volume *volume, const struct notes *notes, const struct note *new)
{
	char *text = NULL;
	size_t size, i;
	FILE *memory = need(open_memstream(&text, &size));
	int r;

	for (i = 0; i < notes->count; i++) {
		const struct note *note = &notes->notes[i];

		if (compare_notes(note, new) && (!note->id || snapshot_by_id(volume, note->id)))
			print_note(memory, note);
	}
	print_note(memory, new);
	need(fclose(memory) ? NULL : text);
	r = file_write(FILE_NOTES, volume->name, text);
	free(text);
	return r;
}

int notes_add(const struct volume *volume, const struct note *note)
{
	struct notes notes = {};
	/* With a list of its own: the caller's may lack what others have noted since. */
	struct volume now = *volume;
	int lock, r = lock_take(LOCK_NOTES, volume->name, true, &lock);

	if (r)
		return r;
	now.snapshots = NULL;
	r = volume_list(&now) ?: notes_load(volume, &notes) ?: rewrite(&now, &notes, note);
	volume_close(&now);
	free(notes.notes);
	close(lock);
	return r;
}

int identities_load(const struct volume *volume, struct identities *identities)
{
	dev_t dev = volume->layout.devices[0].dev;
	struct label label;

	identities->notes = (struct notes){};
	if (!device_label(dev, &label))
		return fail_errno("cannot read %s", DEVICE_PATH(dev));
	memcpy(identities->pool, label.uuid, UUID_SIZE);
	return notes_load(volume, &identities->notes);
}

struct identity identify(const struct identities *identities, const struct snapshot *snapshot)
{
	const struct note *note = notes_find(&identities->notes, NOTE_RECEIVED, snapshot);
	struct identity identity = { .size = snapshot->sectors * SECTOR_BYTES };
	struct {
		u8 pool[UUID_SIZE];
		__le64 id, time;
	} seed = { .id = cpu_to_le64(snapshot->id), .time = cpu_to_le64(snapshot->time) };
	__le64 halves[2];

	if (note) {
		memcpy(identity.guid, note->guid, GUID_SIZE);
		identity.size = min(identity.size, note->size);
		return identity;
	}
	memcpy(seed.pool, identities->pool, UUID_SIZE);
	halves[0] = cpu_to_le64(XXH64(&seed, sizeof(seed), 1));
	halves[1] = cpu_to_le64(XXH64(&seed, sizeof(seed), 2));
	memcpy(identity.guid, halves, GUID_SIZE);
	return identity;
}

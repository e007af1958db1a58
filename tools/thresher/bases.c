// SPDX-License-Identifier: GPL-2.0-only
/*
 * Losing a base costs a full stream, so it has a hold that yields. The kernel has
 * one hold for each snapshot, and a user's takes its place. LOCK_NOTES keeps that
 * from arriving between a look at the flags and the message that relies on them.
 */

#include <unistd.h>

#include "bases.h"

bool is_held_as_base(const struct notes *notes, const struct snapshot *snapshot)
{
	return snapshot_is(snapshot, "yields") && (notes_find(notes, NOTE_SENT, snapshot) ||
						   notes_find(notes, NOTE_RECEIVED, snapshot));
}

static void tell(const struct volume *volume, const struct snapshot *snapshot, bool base)
{
	int r = base ? mapper_message(&volume->state, NULL, "hold %llu yield", snapshot->id) :
		       mapper_message(&volume->state, NULL, "release %llu", snapshot->id);

	if (r && r != -ENOENT)
		warn("cannot %s %s@%s as the base of the next stream: %s",
		     base ? "hold" : "release", volume->name, snapshot->label, mapper_cause(r));
}

/* Newest first, so that there is no moment without one. */
static void move_holds(const struct volume *volume, const struct notes *notes)
{
	bool later_sent = false, later_received = false;
	size_t i = volume->count;

	while (i--) {
		const struct snapshot *snapshot = &volume->snapshots[i];
		bool sent = notes_find(notes, NOTE_SENT, snapshot);
		bool received = notes_find(notes, NOTE_RECEIVED, snapshot);
		bool base = (sent && !later_sent) || (received && !later_received);

		if (base ? !snapshot_is(snapshot, "held") : is_held_as_base(notes, snapshot))
			tell(volume, snapshot, base);
		later_sent |= sent;
		later_received |= received;
	}
}

void bases_update(const struct volume *volume)
{
	struct volume now = *volume;
	struct notes notes = {};
	int lock;

	if (!has_outages(volume) || status_is(volume, "state", "pool_failed") ||
	    !file_exists(FILE_NOTES, volume->name) ||
	    lock_take(LOCK_NOTES, volume->name, true, &lock))
		return;
	now.snapshots = NULL;
	if (!volume_list(&now) && !notes_load(&now, &notes))
		move_holds(&now, &notes);
	volume_close(&now);
	free(notes.notes);
	close(lock);
}

int bases_mark_sent(const struct volume *volume, const struct snapshot *snapshot)
{
	int r = notes_add(volume, &(struct note){ NOTE_SENT, snapshot->id, snapshot->time });

	if (!r)
		bases_update(volume);
	return r;
}

static void let_go(const struct volume *volume, u64 id)
{
	struct volume now = *volume;
	const struct snapshot *snapshot;
	struct notes notes = {};

	now.snapshots = NULL;
	snapshot = volume_list(&now) ? NULL : snapshot_by_id(&now, id);
	if (snapshot && !notes_load(&now, &notes) && is_held_as_base(&notes, snapshot))
		tell(&now, snapshot, false);
	volume_close(&now);
	free(notes.notes);
}

int bases_tell(const struct volume *volume, u64 id, const char *verb, const char *extra)
{
	bool hold = !strcmp(verb, "hold");
	/* The lock's holder may be waiting for the very space that a deletion frees. */
	int r = hold ? 0 : mapper_message(&volume->state, NULL, "%s %llu %s", verb, id, extra);
	int lock = -1;

	if (!hold && (r != -EBUSY || strcmp(verb, "delete") != 0))
		return r;
	lock_take(LOCK_NOTES, volume->name, true, &lock);
	if (!hold)
		let_go(volume, id);
	r = mapper_message(&volume->state, NULL, "%s %llu %s", verb, id, extra);
	if (lock >= 0)
		close(lock);
	return r;
}

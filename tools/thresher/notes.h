/* SPDX-License-Identifier: GPL-2.0-only */
/* What the command remembers about a volume that its pool does not. */
#ifndef THRESHER_NOTES_H
#define THRESHER_NOTES_H

#include "active.h"
#include "stream.h"

enum note_kind { NOTE_SENT, NOTE_RECEIVED, NOTE_SCRUBBED };

/* A snapshot's id and time, so that it matches none of a later pool. */
struct note {
	enum note_kind kind;
	u64 id;			/* 0 for NOTE_SCRUBBED */
	s64 time;
	u8 guid[GUID_SIZE];	/* these two for NOTE_RECEIVED: as in the stream */
	u64 size;
};

struct notes {
	struct note *notes;
	size_t count;
};

/* Free @notes->notes. */
int notes_load(const struct volume *volume, struct notes *notes);
/* @snapshot is NULL for NOTE_SCRUBBED. */
const struct note *notes_find(const struct notes *notes, enum note_kind kind,
			      const struct snapshot *snapshot);
/* Replaces one of its kind and id, and drops those of snapshots that are gone. */
int notes_add(const struct volume *volume, const struct note *note);

/* What streams call a snapshot, and its size in bytes where it came from. */
struct identity {
	u8 guid[GUID_SIZE];
	u64 size;
};

struct identities {
	struct notes notes;
	u8 pool[UUID_SIZE];
};

/* Free @identities->notes.notes. */
int identities_load(const struct volume *volume, struct identities *identities);
struct identity identify(const struct identities *identities, const struct snapshot *snapshot);

#endif

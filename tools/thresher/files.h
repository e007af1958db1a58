/* SPDX-License-Identifier: GPL-2.0-only */
/* The files that the command keeps for each volume, and its locks. */
#ifndef THRESHER_FILES_H
#define THRESHER_FILES_H

#include "cli.h"
#include "config.h"
#include "text.h"

enum file {
	FILE_RECORD,
	FILE_ROTATION,
	FILE_NOTES,
	FILE_STATE,	/* of something that all volumes share */
	LOCK_TABLE,	/* for changing the volume's table or record */
	LOCK_RECORD,	/* for writing the record; never held while waiting for a volume */
	LOCK_SHADOWS,	/* between making a shadow and using it */
	LOCK_NOTES,
	LOCK_ROTATION,
	LOCK_SUSPEND,	/* exists only while the command has the volume suspended */
	LOCK_STATE,
	MARK_HANDED_BACK,	/* marks last until the next boot */
	MARK_FAILED,
};

/* THRESHER_ROOT, or else empty. */
const char *files_root(void);
char *file_path(char *path, enum file file, const char *name);
#define FILE_PATH(file, name) file_path((char [PATH_MAX]) {}, file, name)
bool file_exists(enum file file, const char *name);
/* All of it or nothing, durably. */
int file_write(enum file file, const char *name, const char *text);
int path_write(const char *path, const char *text, mode_t mode);
int file_remove(enum file file, const char *name);
/* Free it. */
char *folder_of(const char *path);
/* Makes the folder entry of @path durable. Returns false with errno set. */
bool sync_folder_of(const char *path);
/* Durably renames @draft to @path, or after a failure @r removes it. Closes @fd, frees @draft. */
int draft_finish(int fd, char *draft, const char *path, int r);

/*
 * The kernel drops a lock with its holder, so none is ever stale. Close *@fd to
 * unlock. Unless @wait, it returns STATUS_BUSY without a word if it is taken.
 */
int lock_take(enum file lock, const char *name, bool wait, int *fd);

struct names {
	char (*names)[VOLUME_NAME_SIZE];
	size_t count;
};

/* Sorted, and each once. Free @names->names. */
void names_add(struct names *names, const char *name);
void names_add_files(struct names *names, enum file file);
bool names_have(const struct names *names, const char *name);

/* After an error in the file, @record has what came before it. */
int record_load(const char *name, struct record *record);
/* The count of outages stays as it is in the file, since udev writes that without LOCK_TABLE. */
int record_save(const char *name, const struct record *record);
/* Sets the count of outages to @count if it is still @old, or if that raises it. */
int record_outages(const char *name, u64 old, u64 count);
int record_remove(const char *name);
int rotation_load(const char *path, struct rotation *rotation);

#endif

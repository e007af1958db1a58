// SPDX-License-Identifier: GPL-2.0-only
/* A file is replaced by renaming a draft, so a crash leaves the old one or the new. */

#include <dirent.h>
#include <fcntl.h>
#include <libgen.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "files.h"

#define LOCKS "/run/thresher"

static const struct {
	const char *folder, *suffix;
} places[] = {
	[FILE_RECORD] = { "/etc/thresher", ".volume" },
	[FILE_ROTATION] = { "/etc/thresher", ".conf" },
	[FILE_NOTES] = { "/var/lib/thresher", ".notes" },
	[FILE_STATE] = { "/var/lib/thresher", ".state" },
	[LOCK_TABLE] = { LOCKS, ".table" },
	[LOCK_RECORD] = { LOCKS, ".record" },
	[LOCK_SHADOWS] = { LOCKS, ".shadows" },
	[LOCK_NOTES] = { LOCKS, ".notes" },
	[LOCK_ROTATION] = { LOCKS, ".rotation" },
	[LOCK_SUSPEND] = { LOCKS, ".suspend" },
	[LOCK_STATE] = { LOCKS, ".state" },
	[MARK_HANDED_BACK] = { LOCKS, ".handed-back" },
	[MARK_FAILED] = { LOCKS, ".failed" },
};

const char *files_root(void)
{
	return getenv("THRESHER_ROOT") ?: "";
}

/* Locks and marks are about the running kernel, so they do not move with the root. */
static const char *root_of(enum file file)
{
	return file < LOCK_TABLE ? files_root() : "";
}

char *file_path(char *path, enum file file, const char *name)
{
	snprintf(path, PATH_MAX, "%s%s/%s%s", root_of(file), places[file].folder, name,
		 places[file].suffix);
	return path;
}

bool file_exists(enum file file, const char *name)
{
	return !access(FILE_PATH(file, name), F_OK);
}

char *folder_of(const char *path)
{
	char *copy = need(strdup(path)), *folder = need(strdup(dirname(copy)));

	free(copy);
	return folder;
}

bool sync_folder_of(const char *path)
{
	char *folder = folder_of(path);
	int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	bool ok = fd >= 0 && (!fsync(fd) || errno == EINVAL);

	if (fd >= 0)
		close(fd);
	free(folder);
	return ok;
}

/* A failure shows when the file is opened. */
static void make_folders(char *path, mode_t mode)
{
	char *slash;

	for (slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
		*slash = '\0';
		if (!mkdir(path, mode))
			sync_folder_of(path);
		*slash = '/';
	}
}

int draft_finish(int fd, char *draft, const char *path, int r)
{
	if (!r && (fsync(fd) || rename(draft, path) || !sync_folder_of(path)))
		r = fail_errno("cannot write %s", path);
	if (fd >= 0)
		close(fd);
	if (fd >= 0 && r)
		unlink(draft);
	free(draft);
	return r;
}

int path_write(const char *path, const char *text, mode_t mode)
{
	char *draft = format_text("%s.XXXXXX", path);
	ssize_t size = (ssize_t)strlen(text);
	int fd, r = 0;

	fd = mkostemp(draft, O_CLOEXEC);
	/* A short write sets none. */
	if (fd >= 0)
		errno = ENOSPC;
	if (fd < 0 || write(fd, text, size) != size || fchmod(fd, mode))
		r = fail_errno("cannot write %s", path);
	return draft_finish(fd, draft, path, r);
}

int file_write(enum file file, const char *name, const char *text)
{
	char *path = FILE_PATH(file, name);

	make_folders(path, file < LOCK_TABLE ? 0755 : 0700);
	return path_write(path, text, 0644);
}

int file_remove(enum file file, const char *name)
{
	const char *path = FILE_PATH(file, name);

	if (unlink(path) ? errno != ENOENT : !sync_folder_of(path))
		return fail_errno("cannot remove %s", path);
	return 0;
}

int lock_take(enum file lock, const char *name, bool wait, int *fd)
{
	char *path = FILE_PATH(lock, name);
	struct stat info;
	int r;

	make_folders(path, 0700);
	for (;;) {
		/* Not for a hook to inherit: its daemons would keep the lock. */
		*fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
		if (*fd < 0)
			return fail_errno("cannot open %s", path);
		if (flock(*fd, LOCK_EX | (wait ? 0 : LOCK_NB)) || fstat(*fd, &info))
			break;
		/* Unless its last holder removed it. */
		if (info.st_nlink)
			return 0;
		close(*fd);
	}
	r = errno == EWOULDBLOCK ? STATUS_BUSY : fail_errno("cannot lock %s", path);
	close(*fd);
	*fd = -1;
	return r;
}

void names_add(struct names *names, const char *name)
{
	size_t i = 0;

	while (i < names->count && strverscmp(names->names[i], name) < 0)
		i++;
	if (!volume_name_is_valid(name) || (i < names->count && !strcmp(names->names[i], name)))
		return;
	names->names = grow(names->names, names->count, sizeof(*names->names));
	memmove(names->names + i + 1, names->names + i,
		(names->count++ - i) * sizeof(*names->names));
	copy_text(names->names[i], name, VOLUME_NAME_SIZE);
}

void names_add_files(struct names *names, enum file file)
{
	DIR *folder = opendir(dirname(FILE_PATH(file, "x")));
	struct dirent *entry;

	if (!folder)
		return;
	while ((entry = readdir(folder))) {
		char *suffix = strrchr(entry->d_name, '.');

		if (suffix && !strcmp(suffix, places[file].suffix)) {
			*suffix = '\0';
			names_add(names, entry->d_name);
		}
	}
	closedir(folder);
}

bool names_have(const struct names *names, const char *name)
{
	size_t i;

	for (i = 0; i < names->count; i++)
		if (!strcmp(names->names[i], name))
			return true;
	return false;
}

static int report(const char *path, const struct keyfile_error *error)
{
	if (error->line)
		return fail(STATUS_USAGE, "%s:%u: %s", path, error->line, error->text);
	return fail(STATUS_USAGE, "%s: %s", path, error->text);
}

int record_load(const char *name, struct record *record)
{
	const char *path = FILE_PATH(FILE_RECORD, name);
	FILE *file = fopen(path, "re");
	struct keyfile_error error;
	int r;

	if (!file && errno == ENOENT)
		return advise(fail(STATUS_MISSING, "there is no volume '%s' on record", name),
			      "'thresher status' lists the volumes; 'thresher create --attach' records one whose disks came from elsewhere.");
	if (!file)
		return fail_errno("cannot read %s", path);
	r = record_parse(file, record, &error) ? 0 : report(path, &error);
	fclose(file);
	return r;
}

static int record_write(const char *name, const struct record *record)
{
	char *text = NULL;
	size_t size;
	FILE *memory = need(open_memstream(&text, &size));
	int r;

	record_print(memory, record);
	need(fclose(memory) ? NULL : text);
	r = file_write(FILE_RECORD, name, text);
	free(text);
	return r;
}

int record_save(const char *name, const struct record *record)
{
	struct record saved = {}, wanted = *record;
	int lock, r = lock_take(LOCK_RECORD, name, true, &lock);

	if (r)
		return r;
	r = file_exists(FILE_RECORD, name) ? record_load(name, &saved) : 0;
	wanted.outages = saved.outages;
	r = r ?: record_write(name, &wanted);
	close(lock);
	return r;
}

int record_outages(const char *name, u64 old, u64 count)
{
	struct record record;
	int lock, r = lock_take(LOCK_RECORD, name, true, &lock);

	if (r)
		return r;
	r = record_load(name, &record);
	if (!r && (count > record.outages || (record.outages == old && count != old))) {
		record.outages = count;
		r = record_write(name, &record);
	}
	close(lock);
	return r;
}

int record_remove(const char *name)
{
	int lock, r = lock_take(LOCK_RECORD, name, true, &lock);

	if (r)
		return r;
	r = file_remove(FILE_RECORD, name);
	close(lock);
	return r;
}

int rotation_load(const char *path, struct rotation *rotation)
{
	FILE *file = fopen(path, "re");
	struct keyfile_error error;
	struct stat info;
	int r;

	if (!file)
		return fail_errno("cannot read %s", path);
	r = rotation_parse(file, rotation, &error) ? 0 : report(path, &error);
	if (!r && (*rotation->pre_hook || *rotation->post_hook || *rotation->low_water_hook) &&
	    !fstat(fileno(file), &info) && S_ISREG(info.st_mode) && (info.st_mode & 0002))
		r = advise(fail(STATUS_USAGE, "%s has hooks, and anybody can write to it", path),
			   "Hooks run as root; use 'chmod o-w'.");
	fclose(file);
	return r;
}

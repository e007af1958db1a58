// SPDX-License-Identifier: GPL-2.0-only
/*
 * The module holds its devices exclusively, so claiming them shows that the pool
 * is not in use, and keeps it from being activated meanwhile.
 */

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

#include "offline-devices.h"
#include "progress.h"
#include "text.h"

#define KEPT_LINES	50
#define LISTED		20

static struct {
	char *lines[KEPT_LINES];
	u64 count;
	char last[512];
} held;

static void hold_line(const char *name, const char *line)
{
	if (held.count < KEPT_LINES)
		held.lines[held.count] = need(strdup(line));
	held.count++;
	copy_text(held.last, line, sizeof(held.last));
}

void offline_drop_log(void)
{
	for (held.count = min_t(u64, held.count, KEPT_LINES); held.count;)
		free(held.lines[--held.count]);
}

void offline_print_log(void)
{
	unsigned int i;

	for (i = 0; i < min_t(u64, held.count, KEPT_LINES); i++)
		complain("", "%s", held.lines[i]);
	if (held.count > KEPT_LINES)
		print_advice("And %llu more.", held.count - KEPT_LINES);
	offline_drop_log();
}

void offline_print_cause(int error)
{
	complain("", "%s", held.count ? held.last : strerror(-error));
	offline_drop_log();
}

int offline_fail(int error)
{
	if (!held.count)
		complain("", "%s", strerror(-error));
	offline_print_log();
	switch (error) {
	case -EILSEQ:
	case -EIO:
		return advise(STATUS_DAMAGED,
			      "'thresher repair --dry-run' says what can be saved.");
	case -ENODEV:
		return advise(STATUS_MISSING,
			      "Name all of the pool's devices. If one is gone, see 'thresher repair --help'.");
	case -EOPNOTSUPP:
		return advise(STATUS_FAILED, "This pool needs a newer release of thresher.");
	default:
		return status_of_errno(-error);
	}
}

static int claim_node(struct offline_devices *devices, const char *node, const char *path)
{
	int fd = open(node, O_RDONLY | O_EXCL | O_CLOEXEC);

	if (fd >= 0)
		*array_add(devices->claims) = fd;
	else if (errno == EBUSY)
		return advise(fail(STATUS_BUSY, "%s is in use", path),
			      "Deactivate the volume first. 'thresher scrub' checks one that is active.");
	return 0;
}

static bool is_backed_by(const char *attribute, const struct stat *file)
{
	FILE *in = fopen(attribute, "re");
	char path[PATH_MAX] = "";
	struct stat other;

	if (!in)
		return false;
	if (fgets(path, sizeof(path), in))
		path[strcspn(path, "\n")] = '\0';
	fclose(in);
	return !stat(path, &other) && other.st_dev == file->st_dev && other.st_ino == file->st_ino;
}

/* An image is in use if a loop device over it is. */
static int claim_loops(struct offline_devices *devices, const char *path, const struct stat *file)
{
	glob_t found = {};
	size_t i;
	int r = 0;

	glob("/sys/block/loop*/loop/backing_file", GLOB_NOSORT, NULL, &found);
	for (i = 0; !r && i < found.gl_pathc; i++) {
		const char *name = found.gl_pathv[i] + strlen("/sys/block/");
		char node[64];

		snprintf(node, sizeof(node), "/dev/%.*s", (int)strcspn(name, "/"), name);
		if (is_backed_by(found.gl_pathv[i], file))
			r = claim_node(devices, node, path);
	}
	globfree(&found);
	return r;
}

static bool is_same(const struct stat *one, const char *path)
{
	struct stat other;

	if (stat(path, &other))
		return false;
	if (S_ISBLK(one->st_mode) && S_ISBLK(other.st_mode))
		return one->st_rdev == other.st_rdev;
	return one->st_dev == other.st_dev && one->st_ino == other.st_ino;
}

static int claim(struct offline_devices *devices, const char *path, enum thr_file_mode mode,
		 struct thr_backend **backend)
{
	size_t claims = devices->claims.count;
	struct stat status;
	unsigned int i;
	int r;

	if (stat(path, &status))
		return fail_errno("cannot open %s", path);
	for (i = 0; i < devices->disks.count; i++)
		if (is_same(&status, devices->disks.pool[i]->name))
			return fail(STATUS_USAGE, "%s is named twice", path);

	r = S_ISBLK(status.st_mode) ? claim_node(devices, path, path) :
				      claim_loops(devices, path, &status);
	if (r)
		return r;
	/* A writable backend makes its own claim. */
	if (S_ISBLK(status.st_mode) && mode == THR_FILE_WRITABLE && claims < devices->claims.count)
		close(devices->claims.at[--devices->claims.count]);

	*backend = thr_file_open(path, mode);
	if (!IS_ERR(*backend))
		return 0;
	errno = -PTR_ERR(*backend);
	*backend = NULL;
	return fail_errno("cannot open %s", path);
}

int offline_claim(struct offline_devices *devices, const struct args *args,
		  enum thr_file_mode mode)
{
	struct thr_disks *disks = &devices->disks;
	const char *master = arg(args, "master");

	*devices = (struct offline_devices){};
	shim.log = hold_line;
	if (args->count > THR_MAX_DEVICES)
		return fail(STATUS_USAGE, "a pool has at most %u devices", THR_MAX_DEVICES);
	for (; disks->count < args->count; disks->count++) {
		int r = claim(devices, args->operands[disks->count], mode,
			      &disks->pool[disks->count]);

		if (r)
			return r;
	}
	return master ? claim(devices, master, THR_FILE_READ_ONLY, &disks->master) : 0;
}

void offline_release(struct offline_devices *devices)
{
	const int *fd;

	while (devices->disks.count)
		thr_file_close(devices->disks.pool[--devices->disks.count]);
	if (devices->disks.master)
		thr_file_close(devices->disks.master);
	array_for_each(fd, devices->claims)
		close(*fd);
	free(devices->claims.at);
	offline_drop_log();
}

void offline_list_snapshots(struct thr_pool *pool, const char *start, const u64 *ids, size_t count,
			    const char *end)
{
	struct thr_snapshot snapshot;
	size_t i;

	if (!count)
		return;
	fputs(start, stdout);
	mutex_lock(&pool->lock);
	for (i = 0; i < count; i++) {
		printf("%s %llu", i ? "," : "", ids[i]);
		if (!thr_snapshot_get(pool, ids[i], &snapshot) && *snapshot.name)
			printf(" (%s)", snapshot.name);
	}
	mutex_unlock(&pool->lock);
	puts(end);
}

void offline_print_victims(struct thr_pool *pool, const struct thr_victims *victims)
{
	const u64 *chunks = victims->chunks.at;
	size_t count = victims->chunks.count, i, end, listed;

	progress_erase();
	offline_list_snapshots(pool, "Snapshots with chunks that give an I/O error:",
			       victims->snapshots.at, victims->snapshots.count, ".");
	if (!count)
		return;
	printf("Sectors of the volume that give an I/O error until they are overwritten:");
	for (i = 0, listed = 0; i < count && listed < LISTED; i = end, listed++) {
		for (end = i + 1; end < count && chunks[end] == chunks[end - 1] + 1;)
			end++;
		printf("%s %llu+%llu", i ? "," : "", thr_chunks_to_sectors(pool, chunks[i]),
		       thr_chunks_to_sectors(pool, end - i));
	}
	if (i < count)
		printf(", and %zu more chunks", count - i);
	puts(".");
}

void offline_progress(u64 sectors, u64 total)
{
	progress_show("Reading", sectors * SECTOR_BYTES, total * SECTOR_BYTES);
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * The module holds its devices exclusively, so claiming them shows that the pool
 * is not in use, and keeps it from being activated meanwhile.
 */

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

#include "device.h"
#include "guard.h"
#include "offline-devices.h"
#include "offline-report.h"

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

static bool is_same(const struct stat *one, const char *path)
{
	struct stat other;

	if (stat(path, &other))
		return false;
	if (S_ISBLK(one->st_mode) && S_ISBLK(other.st_mode))
		return one->st_rdev == other.st_rdev;
	return one->st_dev == other.st_dev && one->st_ino == other.st_ino;
}

static bool is_backed_by(const char *attribute, const struct stat *file)
{
	char path[PATH_MAX];

	return read_line(attribute, path, sizeof(path)) && is_same(file, path);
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

static int claim(struct offline_devices *devices, const char *path, enum thr_file_mode mode,
		 struct thr_backend **backend)
{
	size_t claims = devices->claims.count;
	char name[VOLUME_NAME_SIZE];
	struct stat status;
	unsigned int i;
	int r;

	if (stat(path, &status))
		return fail_errno("cannot open %s", path);
	for (i = 0; i < devices->disks.count; i++)
		if (is_same(&status, devices->disks.pool[i]->name))
			return fail(STATUS_USAGE, "%s is named twice", path);

	if (!S_ISBLK(status.st_mode))
		r = claim_loops(devices, path, &status);
	/* A guard keeps others off as well as a claim would. */
	else if (mode != THR_FILE_WRITABLE && device_is_guarded(status.st_rdev, name))
		r = guard_check_unused(status.st_rdev);
	else
		r = claim_node(devices, path, path);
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
	offline_hold_log();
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

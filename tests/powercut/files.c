// SPDX-License-Identifier: GPL-2.0-only
/*
 * A file system on the volume. Step N replaces one of a few files, durably, so
 * the number of the last step that was acknowledged is all the history needed.
 * Every few steps it takes a snapshot named after the step, and deletes an old one.
 */
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "history.h"

#define FILES		12
#define MOST_SECTORS	96
#define SNAPSHOT_EVERY	5
#define KEPT		2

#define MOUNT_POINT	"/run/files"

static char data[(MOST_SECTORS + 1) * SECTOR_SIZE];

static int checked(int result, const char *doing)
{
	must(result < 0 ? -errno : 0, doing);
	return result;
}

static ssize_t fill(void *buffer, __u32 step)
{
	__u64 sectors = 1 + step * 37 % MOST_SECTORS;

	stamp_fill(buffer, 0, sectors, step);
	return sectors * SECTOR_SIZE;
}

static const char *file_of(__u32 step)
{
	static char path[32];

	snprintf(path, sizeof(path), MOUNT_POINT "/%u", step % FILES);
	return path;
}

static void save_step(__u32 step)
{
	static int fd = -1;

	if (fd < 0)
		fd = checked(open(setup.history, O_WRONLY | O_CREAT, 0644), setup.history);
	checked(pwrite(fd, &step, sizeof(step), 0), setup.history);
}

static __u32 load_step(void)
{
	FILE *file = fopen(setup.history, "r");
	__u32 step = 0;

	if (file && fread(&step, sizeof(step), 1, file) != 1)
		step = 0;
	if (file)
		fclose(file);
	return step;
}

static void mount_device(int fd, const char *type)
{
	char path[32];

	mkdir(MOUNT_POINT, 0755);
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	if (mount(path, MOUNT_POINT, type, 0, NULL))
		violation("cannot mount: %s", strerror(errno));
}

static bool file_is_of(__u32 step)
{
	static char expected[sizeof(data)];
	int fd = open(file_of(step), O_RDONLY);
	ssize_t size = fd < 0 ? -1 : read(fd, data, sizeof(data));

	close(fd);
	return size == fill(expected, step) && !memcmp(data, expected, size);
}

/* The last steps up to @last show. If @unsure, the one after may have come too. */
static void verify_files(const char *device, const char *type, __u32 last, bool unsure)
{
	int fd = dm_open(device, true);

	mount_device(fd, type);
	if (unsure && file_is_of(last + 1))
		last++;
	for (__u32 step = last; step && step + FILES > last; step--)
		if (!file_is_of(step))
			violation("the file of step %u is wrong in %s, at %u", step, device, last);
	checked(umount(MOUNT_POINT), "unmounting");
	close(fd);
}

/* Leaves the newest snapshot open as "files-shadow", for the file system's own checker. */
void verify_file_system(const char *type)
{
	__u32 last = load_step(), newest = last - last % SNAPSHOT_EVERY;
	unsigned int count = 0;

	verify_files(setup.volume, type, last, true);
	for (__u32 step = newest; step && count < KEPT; step -= SNAPSHOT_EVERY, count++) {
		const char *name = count ? "files-older" : "files-shadow";

		if (dm_activate(name, true, setup.sectors, "thresher-shadow",
				"/dev/mapper/%s s%u 1 writable", setup.volume, step))
			violation("cannot open the snapshot of step %u", step);
		verify_files(name, type, step, false);
		if (count)
			dm_remove(name);
	}
	printf("files: %s and %u snapshots right after step %u\n", type, count, last);
}

static void write_file(const char *path, int flags, __u32 step, bool durably)
{
	int fd = checked(open(path, O_WRONLY | O_CREAT | flags, 0644), path);

	checked(write(fd, data, fill(data, step)), "writing");
	checked(durably ? fsync(fd) : sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE), "syncing");
	close(fd);
}

static void take_step(int folder, __u32 step, __u64 *random)
{
	/* Nothing is promised of this one, but it keeps writes in flight. */
	write_file(MOUNT_POINT "/scratch", one_in(random, 4) ? O_TRUNC : O_APPEND, step, false);

	write_file(MOUNT_POINT "/new", O_TRUNC, step, true);
	checked(rename(MOUNT_POINT "/new", file_of(step)), "renaming");
	checked(fsync(folder), "syncing the folder");
	if (step % SNAPSHOT_EVERY == 0) {
		/* Either may have been done before a cut. */
		dm_message(setup.volume, "delete s%u", step - (KEPT + 1) * SNAPSHOT_EVERY);
		dm_message(setup.volume, "delete s%u", step);
		must(dm_message(setup.volume, "snapshot name s%u%s%s", step,
				one_in(random, 2) ? " lazy" : "",
				one_in(random, 4) ? " freeze" : ""), "snapshot");
	}
	save_step(step);
}

void work_on_files(const char *type, __u64 *random)
{
	__u32 first = load_step() + 1;
	int folder;

	mount_device(dm_open(setup.volume, true), type);
	folder = checked(open(MOUNT_POINT, O_RDONLY), MOUNT_POINT);
	for (__u32 step = first;; step++) {
		take_step(folder, step, random);
		if (step == first + SNAPSHOT_EVERY * KEPT)
			report_ready();
	}
}

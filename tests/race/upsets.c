// SPDX-License-Identifier: GPL-2.0-only
/* What the first process does to the volume, its disks and the module. */
#include <fcntl.h>
#include <sys/syscall.h>

#include "race.h"

#define ABRUPT		(DM_NOFLUSH_FLAG | DM_SKIP_LOCKFS_FLAG)
#define PATIENCE	3000

static struct disk {
	const char *name;
	const char **path;
	const char *backing;
	__u64 sectors;
} disks[] = {
	{ .name = "race-master", .path = &setup.master },
	{ .name = "race-pool", .path = &setup.pool },
	{ .name = "race-cold", .path = &setup.cold },
};

static void load_disk(const struct disk *disk, const char *target, const char *options)
{
	dm_reload_flags = DM_SKIP_LOCKFS_FLAG;
	must(dm_activate(disk->name, true, disk->sectors, target, "%s 0 %s", disk->backing,
			 options), disk->name);
}

/* Only if they are to fail: it puts a device-mapper device over each. */
void make_disks(void)
{
	for (struct disk *disk = disks; setup.disks_fail && disk < disks + COUNT(disks); disk++) {
		int fd = open_disk(*disk->path, false);
		char link[32];

		disk->backing = *disk->path;
		disk->sectors = disk_sectors(fd);
		close(fd);
		load_disk(disk, "linear", "");
		fd = dm_open(disk->name, false);
		snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
		*disk->path = realpath(link, NULL);
		close(fd);
	}
}

void remove_disks(void)
{
	for (unsigned int i = 0; setup.disks_fail && i < COUNT(disks); i++)
		dm_remove(disks[i].name);
}

static unsigned int any_flags(void)
{
	return (below(2) ? DM_NOFLUSH_FLAG : 0) | (below(2) ? DM_SKIP_LOCKFS_FLAG : 0);
}

int load_volume(void)
{
	static const char *const modes[] = { "cow", "row", "auto" };
	const char *const devices[] = { setup.pool, NULL, setup.cold };

	dm_reload_flags = any_flags();
	return load_volume_table(VOLUME, SECTORS, setup.master, devices, NULL, 8,
				 modes[below(COUNT(modes))]);
}

static void reload(void)
{
	must(load_volume(), "loading the volume");
}

/* Until the others have made some requests, or for a while if they cannot. */
static void let_them_run(unsigned int requests)
{
	unsigned long goal = shared->tally[WRITES] + shared->tally[ERRORS] + requests;

	for (int i = 0; i < 200 && shared->tally[WRITES] + shared->tally[ERRORS] < goal; i++)
		usleep(5000);
}

static void suspend(void)
{
	dm_suspend(VOLUME, any_flags());
	usleep(below(50000));
	dm_resume(VOLUME);
}

/* As "dmsetup remove --force" begins. */
static void replace_by_error(void)
{
	dm_reload_flags = ABRUPT;
	must(dm_activate(VOLUME, true, SECTORS, "error", ""), "loading an error table");
	let_them_run(below(4));
}

static void insist(int (*attempt)(void), const char *doing)
{
	int error = attempt();

	for (unsigned int tries = 0; error && tries < PATIENCE; tries++) {
		shared->stand_back = tries >= 3;
		usleep(20000);
		error = attempt();
	}
	shared->stand_back = false;
	must(error, doing);
}

static int try_removal(void)
{
	dm_command(DM_DEV_REMOVE, "race-shadow", 0);
	dm_command(DM_DEV_REMOVE, "race-writable", 0);
	return dm_command(DM_DEV_REMOVE, VOLUME, 0);
}

static void remove_volume(void)
{
	insist(try_removal, "removing the volume");
	reload();
}

static void force_and_reload(void)
{
	replace_by_error();
	reload();
}

static void force_and_remove(void)
{
	replace_by_error();
	remove_volume();
}

static int try_unloading(void)
{
	try_removal();
	return syscall(SYS_delete_module, "dm_thresher", O_NONBLOCK) ? -errno : 0;
}

static void unload(void)
{
	int fd = open(setup.module, O_RDONLY);

	must(fd < 0 ? -errno : 0, setup.module);
	insist(try_unloading, "unloading the module");
	must(syscall(SYS_finit_module, fd, "", 0) ? -errno : 0, "loading the module");
	close(fd);
	reload();
}

/* The reload after it is what brings a failed pool back. */
static void fail_a_disk(unsigned int round)
{
	const struct disk *disk = &disks[round % COUNT(disks)];

	load_disk(disk, "flakey", round / COUNT(disks) % 2 ? "0 1 1 error_writes" : "0 1");
	let_them_run(1 + below(12));
	if (!below(3))
		suspend();
	load_disk(disk, "linear", "");
	let_them_run(below(6));
	reload();
}

void upset(unsigned int round)
{
	static void (*const upsets[])(void) = {
		suspend, reload, force_and_reload, suspend, remove_volume,
		reload, force_and_remove, suspend, reload, unload,
	};

	let_them_run(1 + below(24));
	if (setup.disks_fail)
		fail_a_disk(round);
	else
		upsets[round % COUNT(upsets)]();
}

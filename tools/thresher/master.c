// SPDX-License-Identifier: GPL-2.0-only
/* A master's content is out of reach until its volume is up, and then has other names. */

#include <libmount/libmount.h>

#include "boot.h"
#include "identity.h"
#include "lvm.h"
#include "master.h"
#include "partition.h"
#include "stack.h"

/* LVM starts a group only once all of it is there, and the initramfs starts no volume. */
static int check_group(dev_t master, const struct area *area)
{
	struct physical_volume pv;
	dev_t *devs, *dev;
	char *prefix;
	int r = 0;

	if (!lvm_read(area, &pv))
		return 0;
	prefix = format_text("LVM-%s", pv.group_id);
	devs = device_list();
	for (dev = devs; !r && *pv.group_id && *dev; dev++)
		if (device_uuid_starts(*dev, prefix))
			r = advise(fail(STATUS_BUSY,
					"%s is in the volume group %s, whose %s is active",
					DEVICE_PATH(master), pv.group, DEVICE_PATH(*dev)),
				   "The group will start only after the volume, so it can hold neither the root file system nor the pool. If it does not, run 'vgchange -an' on it; if it does, make a logical volume the master.");
	free(devs);
	free(prefix);
	lvm_free(&pv);
	return r;
}

static int check_content(dev_t master, const struct area *disk)
{
	struct partitions partitions;
	int r = check_group(master, disk);
	size_t i;

	partitions_read(disk, &partitions);
	for (i = 0; !r && i < partitions.count; i++) {
		struct area part = { disk };

		area_add(&part, 0, partitions.at[i].length, partitions.at[i].start);
		r = check_group(master, &part);
		area_close(&part);
	}
	if (!r && partitions.count && device_uuid_starts(master, "mpath-"))
		r = advise(fail(STATUS_USAGE,
				"%s is a multipath device with partitions, which every boot would map past the volume",
				DEVICE_PATH(master)),
			   "Make each partition a master of its own.");
	free(partitions.at);
	return r;
}

static int check_unlike_root(dev_t master)
{
	char spec[SPEC_SIZE];
	struct content content;
	dev_t twin;

	if (device_stable_name(master, spec) || !device_content(master, &content))
		return 0;
	twin = identity_in_system(content.uuid);
	if (!twin || twin == master)
		return 0;
	return advise(fail(STATUS_USAGE,
			   "%s has no stable name, and the same UUID as %s, which holds the root file system",
			   spec, DEVICE_PATH(twin)),
		      "A boot could not tell which to guard. Give it another UUID first.");
}

int master_check_safe(dev_t master)
{
	struct area disk = {};
	int r = area_open(&disk, master) ? check_content(master, &disk) : 0;

	area_close(&disk);
	return r ?: check_unlike_root(master);
}

void master_check_encryption(const struct layout *layout, unsigned int first)
{
	unsigned int i;

	for (i = first; i < layout->count && device_is_encrypted(layout->master); i++)
		if (!device_is_encrypted(layout->devices[i].dev))
			warn("%s is encrypted, but the pool device %s is not: %s",
			     DEVICE_PATH(layout->master), DEVICE_PATH(layout->devices[i].dev),
			     "it will hold the data in the clear");
}

static bool in_table(dev_t master, int number)
{
	struct partitions partitions;
	bool found;

	partitions_of(master, &partitions);
	found = partitions_have(&partitions, number);
	free(partitions.at);
	return found;
}

/* Names of the content move to the volume, as do those in its partition table. */
static void check_line(const char *name, dev_t master, const char *source, const char *target)
{
	bool by_content = starts_with(source, "UUID=") || starts_with(source, "LABEL=") ||
			  starts_with(source, "/dev/disk/by-uuid/") ||
			  starts_with(source, "/dev/disk/by-label/");
	bool by_table = starts_with(source, "PART") || starts_with(source, "/dev/disk/by-part");
	dev_t dev = by_content || by_table || starts_with(source, "/dev/") ?
		    device_resolve(source) : 0;
	int number = dev && device_parent(dev) == master ? device_partition_number(dev) : 0;

	if (dev == master && !by_content) {
		warn("fstab mounts %s from %s, which is now the bare master", target, source);
		print_advice("The next boot will fail on that line. Change it to " MAPPER_FOLDER
			     "%s.", name);
	} else if (number && !in_table(master, number)) {
		warn("fstab mounts %s from %s, a partition of the master", target, source);
		print_advice("It is in no DOS or GPT table, so nothing maps it on the volume.");
	} else if (number && !by_content && !by_table) {
		warn("fstab mounts %s from %s, a partition of the master", target, source);
		print_advice("The next boot will fail on that line. Change it to " MAPPER_FOLDER
			     "%s.", PARTITION_NAME(name, number));
	}
}

void master_check_fstab(const char *name, dev_t master)
{
	struct libmnt_table *table = need(mnt_new_table());
	struct libmnt_iter *iter = need(mnt_new_iter(MNT_ITER_FORWARD));
	struct libmnt_fs *fs;

	mnt_table_parse_fstab(table, NULL);
	while (!mnt_table_next_fs(table, iter, &fs))
		check_line(name, master, mnt_fs_get_source(fs) ?: "", mnt_fs_get_target(fs));
	mnt_free_iter(iter);
	mnt_unref_table(table);
}

static void explain_device(const char *name, const struct content *content)
{
	const char *type = content->type;

	if (!strcmp(type, "LVM2_member"))
		printf("The LVs in %s keep their names; 'vgchange -ay' starts them.\n", name);
	else if (!strcmp(type, "swap"))
		printf("For /etc/fstab: " MAPPER_FOLDER "%s none swap defaults 0 0\n", name);
	else if (content->mountable)
		printf("For /etc/fstab: " MAPPER_FOLDER "%s /mnt/%s %s defaults 0 %d\n", name, name,
		       type, starts_with(type, "ext") ? 2 : 0);
}

static void explain_partitions(const struct volume *volume)
{
	struct partitions partitions;
	size_t mapped = 0, i;

	partitions_of(volume->state.dev, &partitions);
	for (i = 0; i < partitions.count; i++) {
		struct content content;
		struct mapping part;

		if (mapper_table(PARTITION_NAME(volume->name, partitions.at[i].number), &part) ||
		    !is_volume_partition(part.dev))
			continue;
		mapped++;
		printf("Partition %d is " MAPPER_FOLDER "%s.\n", partitions.at[i].number,
		       part.name);
		if (device_content(part.dev, &content))
			explain_device(part.name, &content);
	}
	if (!mapped)
		printf("It holds partitions, which 'kpartx -a " MAPPER_FOLDER "%s' maps.\n",
		       volume->name);
	free(partitions.at);
}

/* An accepting pattern of the user's own, or a devices file, overrules the filter. */
static void check_filter(const struct volume *volume)
{
	const char *path = DEVICE_PATH(volume->layout.master);

	if (run_program(true, "lvm", "pvs", "--readonly", path, NULL))
		return;
	warn("LVM still sees %s, and will take it for a duplicate of the volume", path);
	print_advice("Have its filter or its devices file take " MAPPER_FOLDER "%s, and not that.",
		     volume->name);
	print_advice("In a filter of your own, begin with \"r|^/dev/thresher/|\".");
}

void master_explain_use(const struct volume *volume)
{
	struct content content;
	char spec[SPEC_SIZE];

	device_content(volume->state.dev, &content);
	if (*content.partitions && !*content.type)
		explain_partitions(volume);
	else
		explain_device(volume->name, &content);
	if (!strcmp(content.type, "LVM2_member"))
		check_filter(volume);
	if ((*content.partitions || strstr(content.type, "_member")) && !boot_has_hook()) {
		warn("only an initramfs of initramfs-tools guards masters, and there is none");
		print_advice("See to it that yours starts neither LVM nor md on %s.",
			     DEVICE_PATH(volume->layout.master));
	}
	if (!*content.uuid && !device_stable_name(volume->layout.master, spec))
		warn("%s has no stable name or UUID yet; keep the disks in their order", spec);
}

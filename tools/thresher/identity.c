// SPDX-License-Identifier: GPL-2.0-only
/*
 * A volume's UUID and label are recorded so that udev's helper can tell a copy
 * of it, such as an LVM snapshot of the master, before the volume is up. Both
 * sides take them from udev, so that they are spelt alike.
 */

#include <libmount/libmount.h>
#include <libudev.h>
#include <sys/sysmacros.h>

#include "files.h"
#include "identity.h"
#include "stack.h"
#include "text.h"

static const char *property(struct udev_device *device, const char *name)
{
	const char *value = device ? udev_device_get_property_value(device, name) : getenv(name);

	return value && *value ? value : NULL;
}

/* A label is free text, and goes into a record. */
static void copy_escaped(char *to, const char *from)
{
	const char *end = to + SPEC_SIZE - sizeof("%00");

	for (*to = '\0'; from && *from && to <= end; from++)
		to += sprintf(to, isalnum((unsigned char)*from) || strchr("-._", *from) ?
			      "%c" : "%%%02x", (unsigned char)*from);
}

/* The members of an array or of one btrfs share a UUID, and are no copies of each other. */
static void describe(struct udev_device *device, dev_t dev, struct content_names *names)
{
	const char *member = property(device, "ID_FS_UUID_SUB");

	copy_escaped(names->uuid, member ?: property(device, "ID_FS_UUID") ?:
		     device_parent(dev) ? NULL : property(device, "ID_PART_TABLE_UUID"));
	copy_escaped(names->label, property(device, "ID_FS_LABEL_ENC"));
}

void identity_of_event(dev_t dev, struct content_names *names)
{
	describe(NULL, dev, names);
}

static void look_up(dev_t dev, struct content_names *names)
{
	struct udev *udev = udev_new();
	struct udev_device *device = udev ? udev_device_new_from_devnum(udev, 'b', dev) : NULL;

	*names = (struct content_names){};
	if (device)
		describe(device, dev, names);
	udev_device_unref(device);
	udev_unref(udev);
}

/* As below DRBD with its metadata elsewhere. A guard there would keep the master from starting. */
static bool shows_below(dev_t master, const char *uuid)
{
	dev_t *below = device_below(master), *dev;
	struct content_names names;
	bool shows = false;

	for (dev = below; !shows && *dev; dev++) {
		look_up(*dev, &names);
		shows = !strcmp(names.uuid, uuid);
	}
	free(below);
	return shows && !device_uuid_starts(master, "");
}

/* btrfs has device numbers of its own. */
static dev_t device_under(struct libmnt_table *mounts, const char *folder)
{
	char *path = format_text("%s%s", files_root(), folder);
	struct libmnt_fs *fs = mnt_table_find_mountpoint(mounts, path, MNT_ITER_BACKWARD);

	free(path);
	if (!fs)
		return 0;
	return major(mnt_fs_get_devno(fs)) ? mnt_fs_get_devno(fs) :
					     device_resolve(mnt_fs_get_srcpath(fs) ?: "");
}

static bool is_known_by(dev_t dev, const void *uuid)
{
	struct udev *udev = udev_new();
	struct udev_device *device = udev ? udev_device_new_from_devnum(udev, 'b', dev) : NULL;
	bool known = device && !strcmp(property(device, "ID_FS_UUID") ?: "", uuid);
	struct content_names names;

	udev_device_unref(device);
	udev_unref(udev);
	look_up(dev, &names);
	return known || !strcmp(names.uuid, uuid);
}

dev_t identity_in_system(const char *uuid)
{
	struct libmnt_table *mounts = mnt_new_table_from_file("/proc/self/mountinfo");
	static const char *const folders[] = { "/", "/usr" };
	dev_t twin = 0;
	unsigned int i;

	for (i = 0; mounts && *uuid && !twin && i < ARRAY_SIZE(folders); i++) {
		dev_t dev = device_under(mounts, folders[i]);

		twin = dev ? device_find_below(dev, is_known_by, uuid) : 0;
	}
	mnt_unref_table(mounts);
	return twin;
}

bool identity_misleads(dev_t master, const char *uuid)
{
	return shows_below(master, uuid) || identity_in_system(uuid);
}

void identity_of_volume(dev_t volume, dev_t master, struct content_names *names)
{
	struct content_names now;

	look_up(volume, &now);
	if (*now.uuid)
		*names = identity_misleads(master, now.uuid) ? (struct content_names){} : now;
}

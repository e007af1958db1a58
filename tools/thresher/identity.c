// SPDX-License-Identifier: GPL-2.0-only
/*
 * A volume's UUID and label are recorded so that udev's helper can tell a copy
 * of it, such as an LVM snapshot of the master, before the volume is up. Both
 * sides take them from udev, so that they are spelt alike.
 */

#include <libudev.h>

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

void identity_of_volume(dev_t volume, dev_t master, struct content_names *names)
{
	struct content_names now;

	look_up(volume, &now);
	if (*now.uuid && !shows_below(master, now.uuid))
		*names = now;
}

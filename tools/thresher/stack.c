// SPDX-License-Identifier: GPL-2.0-only
/* sysfs links holders and their parts; partitions and loops say it in their own ways. */

#include <glob.h>

#include "guard.h"
#include "stack.h"

static dev_t read_number(const char *path)
{
	char text[32];

	return read_line(path, text, sizeof(text)) ? device_number(text) : 0;
}

/* The numbers in the files that match, with room for one more. */
static dev_t *read_numbers(const char *pattern)
{
	glob_t found = {};
	size_t count = 0, i;
	dev_t *devs;

	glob(pattern, 0, NULL, &found);
	devs = zalloc((found.gl_pathc + 2) * sizeof(*devs));
	for (i = 0; i < found.gl_pathc; i++) {
		devs[count] = read_number(found.gl_pathv[i]);
		count += !!devs[count];
	}
	globfree(&found);
	return devs;
}

static dev_t *keep_those(dev_t *devs, bool (*test)(dev_t dev))
{
	dev_t *from, *to = devs;

	for (from = devs; *from; from++)
		if (test(*from))
			*to++ = *from;
	*to = 0;
	return devs;
}

dev_t *device_holders(dev_t dev)
{
	return read_numbers(SYSFS_PATH(dev, "holders/*/dev"));
}

dev_t *device_below(dev_t dev)
{
	dev_t *below = read_numbers(SYSFS_PATH(dev, "slaves/*/dev"));
	char file[PATH_MAX];

	if (!*below && device_attribute(dev, "loop/backing_file", file, sizeof(file)))
		*below = device_resolve(file);
	else if (!*below)
		*below = device_parent(dev);
	return below;
}

static bool is_partition(dev_t dev)
{
	return device_partition_number(dev);
}

dev_t *device_partitions(dev_t disk)
{
	return keep_those(read_numbers(SYSFS_PATH(disk, "*/dev")), is_partition);
}

bool device_is_suspended(dev_t dev)
{
	char value[TEXT_SIZE];

	return device_attribute(dev, "dm/suspended", value, sizeof(value)) && *value == '1';
}

/* Reading a suspended device would wait for it. */
static bool is_readable(dev_t dev)
{
	char value[TEXT_SIZE];

	return !device_is_suspended(dev) && device_attribute(dev, "size", value, sizeof(value)) &&
	       *value != '0';
}

dev_t *device_list(void)
{
	return keep_those(read_numbers("/sys/class/block/*/dev"), is_readable);
}

static bool is_no_guard(dev_t dev)
{
	return !guard_owner(dev, (char [VOLUME_NAME_SIZE]) {});
}

dev_t device_holder(dev_t dev)
{
	dev_t *holders = keep_those(device_holders(dev), is_no_guard), first = *holders;

	free(holders);
	return first;
}

dev_t device_parent(dev_t dev)
{
	return is_partition(dev) ? read_number(SYSFS_PATH(dev, "../dev")) : 0;
}

int device_partition_number(dev_t dev)
{
	char value[TEXT_SIZE];

	device_attribute(dev, "partition", value, sizeof(value));
	return (int)strtol(value, NULL, 10);
}

dev_t device_find_below(dev_t dev, bool (*test)(dev_t dev, const void *context),
			const void *context)
{
	dev_t *below, *next, found = 0;

	if (test(dev, context))
		return dev;
	below = device_below(dev);
	for (next = below; !found && *next; next++)
		found = device_find_below(*next, test, context);
	free(below);
	return found;
}

static bool is_device(dev_t dev, const void *other)
{
	return dev == *(const dev_t *)other;
}

bool device_rests_on(dev_t dev, dev_t base)
{
	return device_find_below(dev, is_device, &base);
}

bool device_uuid_starts(dev_t dev, const void *prefix)
{
	char uuid[SPEC_SIZE];

	return device_attribute(dev, "dm/uuid", uuid, sizeof(uuid)) && starts_with(uuid, prefix);
}

/* By cryptsetup's UUID, since the table would give the key away. */
bool device_is_encrypted(dev_t dev)
{
	dev_t *below, *next;
	bool all;

	if (device_uuid_starts(dev, "CRYPT-") && !device_uuid_starts(dev, "CRYPT-INTEGRITY") &&
	    !device_uuid_starts(dev, "CRYPT-SUBDEV"))
		return true;
	below = device_below(dev);
	for (next = below, all = *below; all && *next; next++)
		all = device_is_encrypted(*next);
	free(below);
	return all;
}

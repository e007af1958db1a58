// SPDX-License-Identifier: GPL-2.0-only
/*
 * The helper of the udev rule. It says what a device is to thresher, so that
 * the rule itself holds no name that a user chose. It reads no device.
 */

#include <sys/sysmacros.h>

#include "active.h"
#include "commands.h"

static const char *property(const char *name)
{
	return getenv(name) ?: "";
}

static bool has_link(const char *path)
{
	const char *links = property("DEVLINKS");

	for (; *links; links += strspn(links, " ")) {
		size_t length = strcspn(links, " ");

		if (length == strlen(path) && !strncmp(links, path, length))
			return true;
		links += length;
	}
	return false;
}

/* The device's own links are not made until the rules have run. */
static bool is_named(dev_t dev, const char *spec)
{
	if (starts_with(spec, "PARTUUID="))
		return !strcmp(strchr(spec, '=') + 1, property("ID_PART_ENTRY_UUID"));
	return has_link(spec) || (*spec == '/' && device_resolve(spec) == dev);
}

static bool is_master(dev_t dev, const struct record *record)
{
	const char *uuid = *property("ID_FS_UUID") ? property("ID_FS_UUID") :
			   device_parent(dev) ? "" : property("ID_PART_TABLE_UUID");

	return *record->master_uuid ? !strcmp(uuid, record->master_uuid) :
				      is_named(dev, record->master);
}

static bool is_part_of_master(dev_t dev, const struct record *record)
{
	dev_t parent = device_parent(dev);

	if (parent && *record->master_uuid)
		return !strcmp(property("ID_PART_TABLE_UUID"), record->master_uuid);
	return parent && *record->master == '/' && device_resolve(record->master) == parent;
}

static const char *recorded_role(dev_t dev, const struct record *record)
{
	unsigned int i;

	if (is_master(dev, record))
		return "master";
	if (is_part_of_master(dev, record))
		return "master_partition";
	for (i = 0; i < record->count; i++)
		if (is_named(dev, record->members[i].spec))
			return "pool";
	return NULL;
}

/* Those that name the device and not its content, relative to /dev. */
static void print_own_links(void)
{
	static const char *const by_content[] = {
		"disk/by-uuid/", "disk/by-label/", "disk/by-id/lvm-pv-uuid-",
	};
	char *links = need(strdup(property("DEVLINKS"))), *link;
	const char *separator = "";

	printf("THRESHER_LINKS=");
	for (link = strtok(links, " "); link; link = strtok(NULL, " ")) {
		bool keep = starts_with(link, "/dev/");
		unsigned int i;

		for (i = 0; keep && i < ARRAY_SIZE(by_content); i++)
			keep = !starts_with(link + strlen("/dev/"), by_content[i]);
		if (keep) {
			printf("%s%s", separator, link + strlen("/dev/"));
			separator = " ";
		}
	}
	putchar('\n');
	free(links);
}

static const char *mapped_role(dev_t dev)
{
	char name[MAPPER_NAME_SIZE];
	struct mapping mapping;

	if (!device_attribute(dev, "dm/name", name, sizeof(name)) || mapper_table(name, &mapping))
		return NULL;
	if (!strcmp(mapping.target, SHADOW_TARGET))
		return "shadow";
	return !strcmp(mapping.target, VOLUME_TARGET) ? "volume" : NULL;
}

static int udev(const struct args *args)
{
	dev_t dev = makedev(strtoul(property("MAJOR"), NULL, 10),
			    strtoul(property("MINOR"), NULL, 10));
	const char *role = mapped_role(dev);
	struct names names = {};
	size_t i;

	if (!role)
		names_add_files(&names, FILE_RECORD);
	/* A pool device's old name may be another volume's master by now, and that counts. */
	for (i = 0; i < names.count && !(role && starts_with(role, "master")); i++) {
		struct record record = {};
		const char *found;

		/* What was read before an error must still keep the master from being mounted. */
		record_load(names.names[i], &record);
		found = recorded_role(dev, &record);
		if (found) {
			role = found;
			printf("THRESHER_VOLUME=%s\n", names.names[i]);
		}
	}
	free(names.names);
	if (role) {
		printf("THRESHER_ROLE=%s\n", role);
		print_own_links();
	}
	return 0;
}

const struct command udev_command = {
	"udev", "", "describe the device of the present udev event", NULL, 0, 0, NULL, udev,
};

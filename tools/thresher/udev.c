// SPDX-License-Identifier: GPL-2.0-only
/*
 * The helper of the udev rule. It says what a device is to thresher, so that
 * the rule itself holds no name that a user chose. It also raises the guards,
 * since nothing hears of a device before the rules have run.
 */

#include <sys/sysmacros.h>
#include <unistd.h>

#include "commands.h"
#include "guard.h"
#include "identity.h"
#include "outage.h"
#include "partition.h"
#include "stack.h"

/* Each overrides those before it: a pool device's old name may be a master's by now. */
enum role {
	NONE, NAMESAKE, COPY, POOL, VOLUME_PARTITION, MASTER_PARTITION, MASTER, SHADOW, VOLUME,
};

static const char *const role_names[] = {
	"", "namesake", "copy", "pool", "volume_partition", "master_partition", "master", "shadow",
	"volume",
};

struct event {
	dev_t dev, parent;
	struct content_names content;
	struct label label;
	bool appears;		/* and is not only looked at again */
	bool early;		/* in the initramfs */

	enum role role;
	char volume[VOLUME_NAME_SIZE];
};

static const char *property(const char *name)
{
	return getenv(name) ?: "";
}

static bool property_is(const char *name, const char *value)
{
	return !strcmp(property(name), value);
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
		return property_is("ID_PART_ENTRY_UUID", strchr(spec, '=') + 1);
	return has_link(spec) || (*spec == '/' && device_resolve(spec) == dev);
}

static bool is_master(const struct event *event, const struct record *record)
{
	const char *uuid = *property("ID_FS_UUID") ? property("ID_FS_UUID") :
			   event->parent ? "" : property("ID_PART_TABLE_UUID");

	if (!*record->master_uuid)
		return is_named(event->dev, record->master);
	/* Another member of the same array, or of the same btrfs. */
	if (*property("ID_FS_UUID_SUB") && *record->content.uuid &&
	    strcmp(event->content.uuid, record->content.uuid) != 0)
		return false;
	return !strcmp(uuid, record->master_uuid);
}

static bool is_part_of_master(const struct event *event, const struct record *record)
{
	if (event->parent && *record->master_uuid)
		return property_is("ID_PART_TABLE_UUID", record->master_uuid);
	return event->parent && *record->master == '/' &&
	       device_resolve(record->master) == event->parent;
}

static bool is_in_pool(const struct event *event, const struct record *record)
{
	unsigned int i;

	for (i = 0; i < record->count; i++)
		if (is_named(event->dev, record->members[i].spec))
			return true;
	return event->label.pool && !memcmp(event->label.uuid, record->uuid, UUID_SIZE);
}

static bool runs_target(dev_t dev, const void *target)
{
	char name[MAPPER_NAME_SIZE];
	struct mapping mapping;

	/* The status, since a table may hold a key. */
	return device_attribute(dev, "dm/name", name, sizeof(name)) &&
	       !device_uuid_starts(dev, "LVM-") && !mapper_status(name, &mapping) &&
	       !strcmp(mapping.target, target);
}

/*
 * The root file system may be the original, and the volume the copy. So one that
 * is in use is left alone, as are all in the initramfs but what LVM or md would start.
 */
static enum role likeness(const struct event *event, const struct content_names *content)
{
	dev_t disk = event->dev;
	char name[VOLUME_NAME_SIZE];
	enum role role = NONE;

	if (*content->uuid && !strcmp(event->content.uuid, content->uuid)) {
		role = COPY;
	} else if (*content->uuid && event->parent &&
		   property_is("ID_PART_TABLE_UUID", content->uuid)) {
		role = COPY;
		disk = event->parent;
	} else if (*content->label && !strcmp(event->content.label, content->label)) {
		role = NAMESAKE;
	}
	if (!role || (event->early && (role != COPY || !property_is("ID_FS_USAGE", "raid"))) ||
	    device_find_below(event->dev, runs_target, VOLUME_TARGET))
		return NONE;
	return device_is_guarded(disk, name) || !device_is_claimed(disk) ? role : NONE;
}

static enum role recorded_role(const struct event *event, const struct record *record)
{
	/* Such a name may be the root disk's by now. */
	if (event->early && !*record->master_uuid && !name_is_stable(record->master))
		return NONE;
	if (is_master(event, record))
		return MASTER;
	if (is_part_of_master(event, record))
		return MASTER_PARTITION;
	if (is_in_pool(event, record))
		return POOL;
	return event->role > COPY ? NONE : likeness(event, &record->content);
}

/* Returns the device's role for this volume. */
static enum role consider(struct event *event, const char *name)
{
	struct record record = {};
	enum role role;

	/* What was read before an error must still keep the master from being mounted. */
	record_load(name, &record);
	role = recorded_role(event, &record);
	if (role > event->role) {
		event->role = role;
		copy_text(event->volume, name, sizeof(event->volume));
	}
	if (role == MASTER && property_is("ACTION", "add"))
		guard_rearm(name);
	if (role == MASTER && event->appears)
		guard_raise(name, event->dev);
	return role;
}

/* An initramfs that is out of date may have guarded what is no master any more. */
static void drop_outdated_guards(const struct event *event, const struct names *masters)
{
	dev_t *holders = device_holders(event->dev), *holder;
	char name[VOLUME_NAME_SIZE];

	for (holder = holders; *holder; holder++) {
		if (!guard_owner(*holder, name) || names_have(masters, name) ||
		    (event->role == COPY && !strcmp(name, event->volume)))
			continue;
		guard_drop(name, event->dev);
		if (event->role != MASTER)
			partitions_return(event->dev);
	}
	free(holders);
}

static void consider_records(struct event *event)
{
	struct names names = {}, masters = {};
	char name[VOLUME_NAME_SIZE];
	size_t i;

	names_add_files(&names, FILE_RECORD);
	for (i = 0; i < names.count; i++)
		if (consider(event, names.names[i]) == MASTER)
			names_add(&masters, names.names[i]);
	if (event->appears && event->role == COPY &&
	    !(event->parent && device_is_guarded(event->parent, name)))
		guard_raise(event->volume, event->dev);
	if (property_is("ACTION", "add"))
		drop_outdated_guards(event, &masters);
	if (event->appears && event->role == MASTER && device_is_guarded(event->dev, name))
		partitions_withdraw(event->dev);
	free(masters.names);
	free(names.names);
}

static bool is_lost_to(enum role role, const char *link)
{
	if (starts_with(link, "disk/by-label/"))
		return true;
	if (starts_with(link, "disk/by-uuid/") || starts_with(link, "disk/by-id/lvm-pv-uuid-"))
		return role != NAMESAKE;
	return starts_with(link, "disk/by-part") && (role == SHADOW || role == MASTER_PARTITION);
}

/* Those that name the device and not its content, relative to /dev. */
static void print_own_links(enum role role)
{
	char *links = need(strdup(property("DEVLINKS"))), *link;
	const char *separator = "";

	printf("THRESHER_LINKS=");
	for (link = strtok(links, " "); link; link = strtok(NULL, " ")) {
		if (starts_with(link, "/dev/") && !is_lost_to(role, link + strlen("/dev/"))) {
			printf("%s%s", separator, link + strlen("/dev/"));
			separator = " ";
		}
	}
	putchar('\n');
	free(links);
}

static void report(const struct event *event)
{
	enum role role = event->role;

	if (event->label.pool)
		printf("THRESHER_POOL=%s\n", UUID_TEXT(event->label.uuid));
	if (!role)
		return;
	if (*event->volume)
		printf("THRESHER_VOLUME=%s\n", event->volume);
	printf("THRESHER_ROLE=%s\n", role_names[role]);
	print_own_links(role);
	if (role == SHADOW || ((role == MASTER || role == MASTER_PARTITION || role == COPY) &&
			       !guard_is_handed_back(event->volume)))
		puts("THRESHER_NO_LVM=1");
}

/* Only where udev has just read the device itself, and found nothing. */
static bool may_be_pool(void)
{
	return *property("ACTION") && !*property("ID_FS_TYPE") &&
	       !property_is("DM_UDEV_DISABLE_DISK_RULES_FLAG", "1") &&
	       !property_is("DM_SUSPENDED", "1") && !property_is("DM_NOSCAN", "1");
}

/* A guard would keep the number of a device that has gone. */
static void forget_device(dev_t dev)
{
	struct names names = {};
	size_t i;

	names_add_files(&names, FILE_RECORD);
	for (i = 0; i < names.count; i++)
		guard_drop(names.names[i], dev);
	free(names.names);
	if (property_is("THRESHER_ROLE", "master") &&
	    volume_name_is_valid(property("THRESHER_VOLUME")))
		guard_rearm(property("THRESHER_VOLUME"));
}

static int udev(const struct args *args)
{
	dev_t dev = makedev(strtoul(property("MAJOR"), NULL, 10),
			    strtoul(property("MINOR"), NULL, 10));
	struct event event = {
		dev, device_parent(dev),
		.appears = property_is("ACTION", "add") ||
			   (property_is("ACTION", "change") && !*property("SYNTH_UUID")),
		.early = !access("/conf/initramfs.conf", F_OK),
	};

	if (arg(args, "outage"))
		return outage_announced(dev, property("THRESHER_OUTAGES"));
	if (property_is("ACTION", "remove")) {
		forget_device(dev);
		return 0;
	}
	if (runs_target(dev, VOLUME_TARGET)) {
		event.role = VOLUME;
	} else if (device_find_below(dev, runs_target, SHADOW_TARGET)) {
		event.role = SHADOW;
	} else {
		event.role = is_volume_partition(dev) ? VOLUME_PARTITION : NONE;
		identity_of_event(dev, &event.content);
		if (may_be_pool())
			device_label(dev, &event.label);
		consider_records(&event);
	}
	report(&event);
	return 0;
}

const struct command udev_command = {
	"udev", "", "describe and guard the device of the present udev event", NULL, 0, 0,
	FLAGS({ "outage", 0, NULL, "only record the outage that the event announces" }), udev,
};

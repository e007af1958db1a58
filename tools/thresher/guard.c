// SPDX-License-Identifier: GPL-2.0-only
/*
 * A guard is a device-mapper device whose table is loaded and never started. It
 * needs neither the module nor the pool, shows no content, and holds the claim
 * that mount, fsck, mkfs, swapon, md and cryptsetup ask for.
 *
 * All mapped devices share one claim. So the volume comes up beside the guard,
 * with no gap; but LVM would too, and is kept off by udev's rule and a filter.
 *
 * udev raises guards without a lock. It looks again afterwards whether one is
 * wanted, and everybody else changes the answer before dropping them.
 */

#include <sys/sysmacros.h>
#include <unistd.h>

#include "guard.h"
#include "partition.h"
#include "stack.h"

#define GUARD_MARK "@@guard-"

static void name_guard(struct mapping *guard, const char *name, dev_t dev)
{
	snprintf(guard->name, sizeof(guard->name), "%s" GUARD_MARK "%u-%u", name, major(dev),
		 minor(dev));
}

bool guard_owner(dev_t dev, char *name)
{
	char own[MAPPER_NAME_SIZE], *mark;

	device_attribute(dev, "dm/name", own, sizeof(own));
	mark = strstr(own, GUARD_MARK);
	if (!mark)
		return false;
	*mark = '\0';
	return copy_text(name, own, VOLUME_NAME_SIZE);
}

bool device_is_guarded(dev_t dev, char *name)
{
	dev_t *holders = device_holders(dev), *holder = holders;
	bool guarded;

	while (*holder && !guard_owner(*holder, name))
		holder++;
	guarded = *holder;
	free(holders);
	return guarded;
}

int guard_check_unused(dev_t dev)
{
	char name[VOLUME_NAME_SIZE];

	if (!device_is_claimed(dev) || (device_is_guarded(dev, name) && !device_holder(dev)))
		return 0;
	return device_check_unused(dev);
}

static bool is_up(const char *name)
{
	struct mapping volume;

	return !mapper_table(name, &volume) && !strcmp(volume.target, VOLUME_TARGET);
}

static bool is_wanted(const char *name)
{
	return file_exists(FILE_RECORD, name) && !guard_is_handed_back(name) && !is_up(name);
}

static void report_failure(const char *name, dev_t dev, const char *cause)
{
	warn("cannot guard %s for %s: %s", DEVICE_PATH(dev), name, cause);
	log_to_kernel("cannot guard %s for %s: %s", DEVICE_PATH(dev), name, cause);
}

void guard_raise(const char *name, dev_t dev)
{
	struct mapping guard = {
		.target = "linear", .sectors = DIRECT_ALIGN / SECTOR_BYTES, .read_only = true,
	};
	int r;

	if (!is_wanted(name))
		return;
	name_guard(&guard, name, dev);
	snprintf(guard.line, sizeof(guard.line), "%u:%u 0", major(dev), minor(dev));
	r = mapper_claim(&guard);
	if (r)
		report_failure(name, dev, mapper_cause(r));
	if (r || !is_wanted(name))
		mapper_unclaim(&guard);
}

/* Returns the device that @guard is on, if it is one of @name's. */
static dev_t guarded_by(const struct mapping *guard, const char *name)
{
	unsigned int high, low;

	if (!starts_with(guard->name, name) ||
	    sscanf(guard->name + strlen(name), GUARD_MARK "%u-%u", &high, &low) != 2)
		return 0;
	return makedev(high, low);
}

/* The devices that the volume has guards on. The list ends with 0. */
static dev_t *list_guarded(const char *name)
{
	size_t all, count = 0, i;
	struct mapping *empty;
	dev_t *devs;

	mapper_list("", &empty, &all);
	devs = zalloc((all + 1) * sizeof(*devs));
	for (i = 0; i < all; i++) {
		devs[count] = guarded_by(&empty[i], name);
		count += !!devs[count];
	}
	free(empty);
	return devs;
}

bool guard_stands(const char *name)
{
	dev_t *devs = list_guarded(name), first = *devs;

	free(devs);
	return first;
}

void guard_drop(const char *name, dev_t dev)
{
	struct mapping guard;
	int r;

	name_guard(&guard, name, dev);
	r = mapper_unclaim(&guard);
	if (r && r != -ENXIO)
		warn("cannot remove the guard %s: %s", guard.name, mapper_cause(r));
}

bool guard_is_handed_back(const char *name)
{
	return file_exists(MARK_HANDED_BACK, name);
}

bool guard_rearm(const char *name)
{
	return !unlink(FILE_PATH(MARK_HANDED_BACK, name));
}

void guard_take_over(const char *name, dev_t master)
{
	dev_t *devs = list_guarded(name), *dev;

	for (dev = devs; *dev; dev++) {
		guard_drop(name, *dev);
		/* It was taken for the master, by its UUID. */
		if (*dev != master)
			partitions_return(*dev);
	}
	free(devs);
	partitions_withdraw(master);
	if (guard_rearm(name))
		device_announce(master);
}

void guard_hand_back(const char *name, dev_t master)
{
	dev_t *devs, *dev;

	if (file_exists(FILE_RECORD, name))
		file_write(MARK_HANDED_BACK, name, "");
	else
		guard_rearm(name);
	devs = list_guarded(name);
	for (dev = devs; *dev; dev++) {
		guard_drop(name, *dev);
		partitions_return(*dev);
		device_announce(*dev);
	}
	free(devs);
	if (master) {
		partitions_return(master);
		device_announce(master);
	}
}

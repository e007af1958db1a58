// SPDX-License-Identifier: GPL-2.0-only
/*
 * No name is trusted to lead to a pool device, since the kernel would format a
 * blank disk that has taken the name: its label must be the pool's. A master
 * has no label. If it has no stable name either, its content's UUID stands in.
 */

#include <fcntl.h>
#include <unistd.h>

#include "identity.h"
#include "members.h"
#include "outage.h"
#include "stack.h"

#define MIN_POOL_DEVICE (8U << 20)

static int add_device(struct layout *layout, const char *spec, bool cold)
{
	dev_t dev;
	int r = device_lookup(spec, &dev);

	if (r)
		return r;
	if (dev == layout->master)
		return fail(STATUS_USAGE, "%s is the master, and cannot be a pool device too",
			    spec);
	if (layout_find(layout, dev) < layout->count)
		return fail(STATUS_USAGE, "%s is in the pool already", spec);
	if (layout->count == MAX_MEMBERS)
		return fail(STATUS_USAGE, "a pool has at most %u devices", MAX_MEMBERS);
	layout->devices[layout->count].dev = dev;
	layout->devices[layout->count++].cold = cold;
	return 0;
}

int layout_add_devices(struct layout *layout, const struct args *args, unsigned int first)
{
	unsigned int position = 0;
	const char *spec;
	int r = 0;

	while (!r && first < args->count)
		r = add_device(layout, args->operands[first++], false);
	while (!r && (spec = arg_next(args, "cold", &position)))
		r = add_device(layout, spec, true);
	return r;
}

static bool overlap(dev_t one, dev_t other)
{
	return other &&
	       (one == other || device_parent(one) == other || device_parent(other) == one);
}

/* An inactive volume holds no claim on its devices. */
static int check_records(const char *own, dev_t dev, const struct label *label)
{
	struct names names = {};
	struct record record;
	size_t i;
	int r = 0;

	names_add_files(&names, FILE_RECORD);
	for (i = 0; !r && i < names.count; i++) {
		const char *name = names.names[i];
		struct mapping active;

		if (!strcmp(name, own) || !mapper_table(name, &active) ||
		    record_load(name, &record))
			continue;
		if (overlap(dev, find_master(&record, 0)) ||
		    (label->pool && !memcmp(label->uuid, record.uuid, UUID_SIZE)))
			r = advise(fail(STATUS_BUSY, "%s belongs to the inactive volume %s",
					DEVICE_PATH(dev), name),
				   "'thresher remove %s' sets it free.", name);
	}
	free(names.names);
	return r;
}

int check_new_device(const char *name, const struct layout *layout, dev_t dev)
{
	const char *path = DEVICE_PATH(dev);
	struct geometry geometry;
	struct label label;
	unsigned int i;
	int r = device_check_unused(dev);

	if (r)
		return r;
	if (!device_geometry(dev, &geometry) || (geometry.bytes && !device_label(dev, &label)))
		return fail_errno("cannot read %s", path);
	if (geometry.read_only || !geometry.bytes)
		return fail(STATUS_FAILED, "%s is %s", path,
			    geometry.bytes ? "read-only" : "empty");
	if (geometry.sector_size > layout->chunk)
		return advise(fail(STATUS_USAGE,
				   "%s has sectors of %u bytes, more than the chunk's %llu", path,
				   geometry.sector_size, layout->chunk),
			      "A volume with this device needs --chunk-size %s or more.",
			      SIZE_TEXT(geometry.sector_size));
	if (dev == layout->master && label.pool)
		return advise(fail(STATUS_USAGE, "%s is a pool device, and cannot be a master",
				   path),
			      "The master comes first; were the operands swapped?");
	if (dev != layout->master && geometry.bytes < MIN_POOL_DEVICE)
		return fail(STATUS_FULL, "%s has %s, and a pool device needs at least %s", path,
			    SIZE_TEXT(geometry.bytes), SIZE_TEXT(MIN_POOL_DEVICE));

	for (i = 0; i <= layout->count; i++) {
		dev_t other = i < layout->count ? layout->devices[i].dev : layout->master;

		if (other != dev && overlap(dev, other))
			return fail(STATUS_USAGE,
				    "%s and %s overlap: one is a partition of the other", path,
				    DEVICE_PATH(other));
	}
	return check_records(name, dev, &label);
}

static int check_erasable(dev_t dev, const struct args *args, bool *erase)
{
	const char *path = DEVICE_PATH(dev);
	struct content content;
	struct label label;
	char what[128];

	if (!device_content(dev, &content) || !device_label(dev, &label))
		return fail_errno("cannot read %s", path);
	*erase = !label.blank || *content.type || *content.partitions;
	if (!*erase)
		return 0;

	if (label.pool)
		snprintf(what, sizeof(what), "a pool with its snapshots");
	else if (*content.type)
		snprintf(what, sizeof(what), "data (%s)", content.type);
	else if (*content.partitions)
		snprintf(what, sizeof(what), "a partition table (%s)", content.partitions);
	else
		snprintf(what, sizeof(what), "data of an unknown kind");
	if (!arg(args, "force"))
		return advise(fail(STATUS_REFUSED, "the pool device %s holds %s", path, what),
			      "%s--force erases it.",
			      label.pool ? "'thresher create --attach' brings them back; " : "");
	return isatty(STDIN_FILENO) ? confirm(args, "Erase %s, which holds %s?", path, what) : 0;
}

int release_device(dev_t dev)
{
	int fd, r = device_claim(dev, O_RDWR, &fd);

	if (r)
		return r;
	r = device_wipe(dev, fd);
	close(fd);
	device_announce(dev);
	return r;
}

int admit_devices(const char *name, const struct layout *layout, unsigned int first,
		  const struct args *args)
{
	bool erase[MAX_MEMBERS] = {};
	unsigned int i;
	int r = 0;

	for (i = first; !r && i < layout->count; i++)
		r = check_new_device(name, layout, layout->devices[i].dev);
	for (i = first; !r && i < layout->count; i++)
		r = check_erasable(layout->devices[i].dev, args, &erase[i]);
	for (i = first; !r && i < layout->count; i++)
		if (erase[i])
			r = release_device(layout->devices[i].dev);
	return r;
}

static void describe_master(struct record *record, dev_t master)
{
	struct content content;

	if (device_stable_name(master, record->master))
		*record->master_uuid = '\0';
	else if (device_content(master, &content))
		copy_text(record->master_uuid,
			  identity_misleads(master, content.uuid) ? "" : content.uuid,
			  sizeof(record->master_uuid));
}

/* A name that still leads to the device stays: the user may have chosen it. */
static void describe_member(struct member *member, dev_t dev, const struct record *old)
{
	unsigned int i;

	for (i = 0; i < old->count; i++) {
		if (device_resolve(old->members[i].spec) == dev) {
			*member = old->members[i];
			return;
		}
	}
	member->index = NO_INDEX;
	device_stable_name(dev, member->spec);
}

static bool has_index(const struct record *record, unsigned int index)
{
	unsigned int i;

	for (i = 0; i < record->count; i++)
		if (record->members[i].index == index)
			return true;
	return false;
}

static int describe_pool(struct record *record, const struct layout *layout,
			 const struct record *old)
{
	bool silent = false;
	struct label label;
	unsigned int i;

	for (i = 0, record->count = 0; i < layout->count; i++) {
		struct member *member = &record->members[record->count];
		dev_t dev = layout->devices[i].dev;

		if (!device_label(dev, &label)) {
			if (!layout->devices[i].cold)
				return fail_errno("cannot read %s", DEVICE_PATH(dev));
			silent = true;
			continue;
		}
		describe_member(member, dev, old);
		member->cold = layout->devices[i].cold;
		member->index = label.pool && !has_index(record, label.index) ? label.index :
										NO_INDEX;
		if (label.pool && is_zero(record->uuid, UUID_SIZE))
			memcpy(record->uuid, label.uuid, UUID_SIZE);
		record->count++;
	}
	/* Cold devices that are out of reach stay as they were recorded. */
	for (i = 0; silent && i < old->count && record->count < MAX_MEMBERS; i++)
		if (old->members[i].cold && !has_index(record, old->members[i].index))
			record->members[record->count++] = old->members[i];
	return 0;
}

int record_layout(const char *name, const struct layout *layout, bool existing)
{
	struct record old = {}, record;
	struct mapping volume;
	int r;

	if (existing && !file_exists(FILE_RECORD, name))
		return 0;
	r = existing ? record_load(name, &old) : 0;
	if (r)
		return r;

	record = old;
	record.chunk = layout->chunk;
	copy_text(record.mode, layout->mode, sizeof(record.mode));
	if (!existing || *record.master_uuid || device_resolve(record.master) != layout->master)
		describe_master(&record, layout->master);
	if (!mapper_table(name, &volume))
		identity_of_volume(volume.dev, layout->master, &record.content);
	return describe_pool(&record, layout, &old) ?: record_save(name, &record);
}

static void follow_master(struct record *record, dev_t master)
{
	bool right = device_resolve(record->master) == master;
	char name[SPEC_SIZE];

	if (right && name_is_stable(record->master))
		return;
	copy_text(name, record->master, sizeof(name));
	describe_master(record, master);
	/* A name that the user has put there stays as long as it is right. */
	if (right && !name_is_stable(record->master))
		copy_text(record->master, name, sizeof(record->master));
}

int record_refresh(const struct volume *volume)
{
	struct record record, now;
	int r;

	if (!file_exists(FILE_RECORD, volume->name))
		return 0;
	r = outage_record(volume) ?: record_load(volume->name, &record);
	if (r)
		return r;
	now = record;
	follow_master(&now, volume->layout.master);
	identity_of_volume(volume->state.dev, volume->layout.master, &now.content);
	/* A pool that works has heard of it. */
	if (!status_is(volume, "state", "pool_failed"))
		now.abandon_count = 0;
	if (!strcmp(now.master, record.master) && !strcmp(now.master_uuid, record.master_uuid) &&
	    !strcmp(now.content.uuid, record.content.uuid) &&
	    !strcmp(now.content.label, record.content.label) &&
	    now.abandon_count == record.abandon_count)
		return 0;
	return record_save(volume->name, &now);
}

int record_abandonment(const char *name, u64 time, u64 count)
{
	struct record record;
	int r;

	if (!file_exists(FILE_RECORD, name))
		return 0;
	r = record_load(name, &record);
	record.abandoned = time;
	record.abandon_count = count;
	return r ?: record_save(name, &record);
}

struct search {
	const struct record *record;
	const struct member *member;	/* NULL for the master */
	dev_t own;
};

static bool matches(const struct search *search, dev_t dev)
{
	struct content content;
	struct label label;

	if (!search->member)
		return device_content(dev, &content) &&
		       !strcmp(content.uuid, search->record->master_uuid);
	return device_label(dev, &label) && label.pool &&
	       !memcmp(label.uuid, search->record->uuid, UUID_SIZE) &&
	       (search->member->index == NO_INDEX || search->member->index == label.index);
}

/* A match that is not a path of a multipath device, a leg of a mirror, a volume or a shadow. */
static bool is_candidate(const struct search *search, dev_t dev)
{
	dev_t holder = device_holder(dev);
	char name[MAPPER_NAME_SIZE];
	struct content content;
	struct mapping mapping;

	if (holder && holder != search->own)
		return false;
	/* A read there might wait for the very pool that is being looked for. */
	if (search->own && device_rests_on(dev, search->own))
		return false;
	if (device_attribute(dev, "dm/name", name, sizeof(name)) &&
	    (mapper_table(name, &mapping) || starts_with(mapping.target, VOLUME_TARGET)))
		return false;
	return matches(search, dev) && device_content(dev, &content) &&
	       !strstr(content.type, "_raid_member");
}

/* Of two that match, one is a copy, and there is no telling which. */
static dev_t find_only(const struct search *search)
{
	dev_t *devs = device_list(), *dev, only = 0;
	size_t found = 0;

	for (dev = devs; *dev; dev++) {
		if (is_candidate(search, *dev)) {
			only = *dev;
			found++;
		}
	}
	free(devs);
	return found == 1 ? only : 0;
}

dev_t find_named_master(const struct record *record)
{
	const struct search search = { record };
	dev_t dev = device_resolve(record->master);

	return dev && (!*record->master_uuid || matches(&search, dev)) ? dev : 0;
}

dev_t find_master(const struct record *record, dev_t own)
{
	const struct search search = { record, NULL, own };

	return find_named_master(record) ?: (*record->master_uuid ? find_only(&search) : 0);
}

dev_t find_member(const struct record *record, const struct member *member, dev_t own)
{
	const struct search search = { record, member, own };
	dev_t dev = device_resolve(member->spec);

	if (dev && matches(&search, dev))
		return dev;
	/* While a stable name is missing, what a search finds may be a part of its device. */
	return member->index == NO_INDEX || name_is_stable(member->spec) ? 0 : find_only(&search);
}

struct checkpoint layout_checkpoint(const struct layout *layout)
{
	struct checkpoint newest = {};
	unsigned int i;

	for (i = 0; i < layout->count; i++)
		if (!layout->devices[i].cold)
			device_checkpoint(layout->devices[i].dev, &newest);
	return newest;
}

int layout_measure(struct layout *layout, const struct checkpoint *checkpoint)
{
	struct geometry geometry;

	if (!device_geometry(layout->master, &geometry))
		return fail_errno("cannot measure %s", DEVICE_PATH(layout->master));
	layout->sectors = geometry.bytes / SECTOR_BYTES;
	if (checkpoint && checkpoint->unclean)
		layout->sectors = min(layout->sectors, checkpoint->sectors);
	return 0;
}

static void describe_stand_in(struct mapping *mapping, const char *name, unsigned int number)
{
	*mapping = (struct mapping){ .target = "error", .sectors = MIN_POOL_DEVICE / SECTOR_BYTES };
	snprintf(mapping->name, sizeof(mapping->name), "%s@@missing%u", name, number);
}

int layout_add_stand_in(struct layout *layout, const char *name, unsigned int number)
{
	struct mapping mapping;
	int r;

	describe_stand_in(&mapping, name, number);
	r = mapper_table(mapping.name, &mapping) ? mapper_create(&mapping) : 0;
	if (r)
		return mapper_fail(r, "cannot make %s", mapping.name);
	layout->devices[layout->count].dev = mapping.dev;
	layout->devices[layout->count++].cold = true;
	return 0;
}

void remove_stand_ins(const char *name)
{
	struct mapping mapping;
	unsigned int number;

	for (number = 0; number < MAX_MEMBERS; number++) {
		describe_stand_in(&mapping, name, number);
		if (!mapper_table(mapping.name, &mapping) && !device_holder(mapping.dev))
			mapper_remove(&mapping, REMOVE_RETRY);
	}
}

bool is_stand_in(dev_t dev)
{
	return strstr(DEVICE_PATH(dev), "@@missing");
}

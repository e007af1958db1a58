// SPDX-License-Identifier: GPL-2.0-only
/*
 * activate, deactivate and remove.
 */

#include <unistd.h>

#include "boot.h"
#include "changed.h"
#include "commands.h"
#include "guard.h"
#include "lost.h"
#include "members.h"
#include "outage.h"
#include "partition.h"
#include "shadow.h"
#include "wait.h"
#include "watch.h"

#define COLD_GRACE	5	/* seconds */

#define FLAG_ALL { "all", 'a', NULL, "every volume" }

/* @step is called under LOCK_TABLE, whether the volume is active or not. */
static int visit_locked(const struct args *args, const char *name, void *step)
{
	int (*run)(const struct args *args, struct volume *volume, bool active) = step;
	struct volume volume;
	bool active;
	int lock, r = lock_take(LOCK_TABLE, name, true, &lock);

	if (r)
		return r;
	r = volume_try(name, &volume, &active) ?: run(args, &volume, active);
	close(lock);
	return r;
}

struct search {
	struct record record;
	dev_t master;		/* if it is known already */
	dev_t own;		/* the volume, if it is active */
	struct layout layout;
	struct checkpoint checkpoint;	/* unless it is active */
	const struct member *missing;	/* a fast one if there is any */
	unsigned int missing_cold;
};

static void find_devices(struct search *search)
{
	const struct record *record = &search->record;
	struct layout *layout = &search->layout;
	unsigned int i;

	*layout = (struct layout){ .chunk = record->chunk };
	copy_text(layout->mode, record->mode, sizeof(layout->mode));
	search->missing = NULL;
	search->missing_cold = 0;
	for (i = 0; i < record->count; i++) {
		const struct member *member = &record->members[i];
		dev_t dev = find_member(record, member, search->own);

		if (!dev && member->index != NO_INDEX) {
			search->missing_cold += member->cold;
			if (!search->missing || search->missing->cold)
				search->missing = member;
		}
		if (dev && layout_find(layout, dev) == layout->count) {
			layout->devices[layout->count].dev = dev;
			layout->devices[layout->count++].cold = member->cold;
		}
	}
	if (!search->own)
		search->checkpoint = layout_checkpoint(layout);
	layout->master = search->master ?: (search->checkpoint.unclean ? find_named_master(record) :
					    find_master(record, search->own));
}

/* A cold device may need the network, and that the volume, so it is not waited for long. */
static void wait_for_devices(struct search *search, u64 seconds)
{
	u64 waited;

	for (waited = 0; find_devices(search), waited < seconds; waited++) {
		if (search->layout.master &&
		    (!search->missing || (search->missing->cold && waited >= COLD_GRACE)))
			break;
		sleep(1);
	}
}

static int missing_master(const char *name, const struct search *search)
{
	const struct record *record = &search->record;

	if (*record->master_uuid && search->checkpoint.unclean)
		complain("",
			 "cannot find the master of %s at %s; after a crash, another device with the UUID %s might be a copy",
			 name, record->master, record->master_uuid);
	else if (*record->master_uuid)
		complain("",
			 "cannot find the master of %s: neither %s nor any one other device holds the UUID %s",
			name, record->master, record->master_uuid);
	else
		complain("", "cannot find the master of %s, %s", name, record->master);
	return advise(STATUS_MISSING,
		      "Connect it, or name it with 'thresher activate --master DEVICE %s'.", name);
}

static int missing_member(const char *name, const struct member *member)
{
	return advise(fail(STATUS_MISSING, "cannot find a pool device of %s, last known as %s",
			   name, member->spec),
		      "Connect it, or correct its name in %s. If the pool is lost, 'thresher remove --force %s' frees the master.",
		      FILE_PATH(FILE_RECORD, name), name);
}

/* Only the kernel knows whether the pool still needs a device that is missing. */
static int load_table(const char *name, struct search *search, const struct volume *active)
{
	struct layout *layout = &search->layout;
	int r;

	for (;; search->missing_cold--, layout->count--) {
		r = active ? layout_reload(active, layout) : layout_create(name, layout);
		if (r != -EIO || !search->missing_cold)
			break;
	}
	if (r == -ENODEV && search->missing)
		return missing_member(name, search->missing);
	if (r)
		return changed_fail(r, "activate", name, layout);
	if (search->missing_cold) {
		warn("%s is active without its cold device %s", name, search->missing->spec);
		print_advice("Snapshots that need it give errors until it is back, and you run");
		print_advice("'thresher activate %s'.", name);
	}
	return 0;
}

static int load_found(const char *name, struct search *search, const struct volume *active)
{
	struct layout *layout = &search->layout;
	unsigned int i, fast = 0;
	int r;

	if (!layout->master)
		return missing_master(name, search);
	for (i = 0; i < layout->count; i++)
		fast += !layout->devices[i].cold;
	if (!fast)
		return missing_member(name, search->missing ?: search->record.members);
	r = layout_measure(layout, &search->checkpoint);
	for (i = 0; !r && !active && i <= layout->count; i++)
		r = guard_check_unused(i ? layout->devices[i - 1].dev : layout->master);
	for (i = 0; !r && i < search->missing_cold; i++)
		r = layout_add_stand_in(layout, name, i);
	r = r ?: load_table(name, search, active);
	remove_stand_ins(name);
	return r;
}

/* A pool that was abandoned under a module that did not count still lists its snapshots. */
static int drop_abandoned(const char *name, u64 time)
{
	struct volume volume;
	size_t i;
	int r = volume_open(name, &volume) ?: volume_list(&volume);

	for (i = 0; !r && i < volume.count; i++) {
		const struct snapshot *snapshot = &volume.snapshots[i];

		if (snapshot->time > (s64)time)
			continue;
		r = mapper_message(&volume.state, NULL, "release %llu", snapshot->id) ?:
		    mapper_message(&volume.state, NULL, "delete %llu", snapshot->id);
		if (r)
			r = mapper_fail(r, "cannot delete the abandoned %s@%s", name,
					snapshot->label);
	}
	volume_close(&volume);
	return r ?: record_abandonment(name, 0, 0);
}

static int confirm_master(const struct args *args, const char *name, const struct search *search)
{
	const char *uuid = search->record.master_uuid;
	struct content content;

	if (!search->master || !search->checkpoint.unclean ||
	    search->master == find_named_master(&search->record))
		return 0;
	if (*uuid && device_content(search->master, &content) && strcmp(content.uuid, uuid) != 0)
		warn("%s does not hold the master's UUID, %s", DEVICE_PATH(search->master), uuid);
	return confirm(args,
		       "%s was not shut down, so its master cannot be verified in full, and a wrong one would be overwritten. Use %s?",
		       name, DEVICE_PATH(search->master));
}

/* After a crash a master is looked for only under its name. Early in a boot, /etc is read-only. */
static void refresh_record(const char *name)
{
	struct volume volume;

	if (!access(FILE_PATH(FILE_RECORD, name), W_OK) && !volume_open(name, &volume))
		record_refresh(&volume);
}

/* The record may be behind: the pool can have come back since it was last refreshed. */
static void report_outage(const char *name)
{
	warn("%s was last seen going on without its pool", name);
	print_advice("Unless the pool had come back, the snapshots have lost the chunks that");
	print_advice("were overwritten or not sealed. 'thresher scrub %s' names those hit.", name);
}

static int bring_up(const struct args *args, const char *name, const struct volume *active)
{
	const char *master = arg(args, "master"), *wait = arg(args, "wait") ?: "0";
	struct search search = {};
	u64 seconds;
	int r;

	if (!parse_duration(wait, &seconds))
		return fail(STATUS_USAGE, "bad time '%s': write it as 90, 90s or 2m", wait);
	if (active) {
		search.own = active->state.dev;
		search.master = active->layout.master;
	}
	r = record_load(name, &search.record) ?:
	    (master ? device_lookup(master, &search.master) : 0);
	/* An active volume keeps its master by a message, afterwards. */
	if (!r && (!active || arg(args, "accept-changed-master")))
		r = changed_confirm(args, name);
	if (r)
		return r;

	wait_for_devices(&search, seconds);
	changed_allow(args, &search.layout);
	search.layout.abandoned = search.record.abandon_count;
	/* A volume that has had its pool open knows better: it has what was overwritten. */
	if (!active || !has_outages(active))
		search.layout.outages = search.record.outages;
	r = confirm_master(args, name, &search) ?: load_found(name, &search, active);
	if (!r && search.layout.outages)
		report_outage(name);
	if (!r)
		guard_take_over(name, search.layout.master);
	if (!r && search.record.abandoned)
		r = drop_abandoned(name, search.record.abandoned);
	if (!r && !master)
		refresh_record(name);
	if (r || !master)
		return r;
	r = record_layout(name, &search.layout, true);
	device_announce(search.master);
	boot_update_initramfs();
	return r;
}

static bool lacks_cold_device(const struct volume *volume)
{
	unsigned int i;

	for (i = 0; i < volume->layout.count; i++)
		if (is_stand_in(volume->layout.devices[i].dev))
			return true;
	return false;
}

/* The kernel retries only the devices that it has. udev runs this when another appears. */
static bool pool_has_moved(const struct volume *volume)
{
	struct search search = { .master = volume->layout.master, .own = volume->state.dev };
	const struct layout *now = &volume->layout;
	unsigned int i;

	if (!in_outage(volume) || !file_exists(FILE_RECORD, volume->name) ||
	    record_load(volume->name, &search.record))
		return false;
	find_devices(&search);
	for (i = 0; i < search.layout.count; i++)
		if (layout_find(now, search.layout.devices[i].dev) == now->count)
			return true;
	return false;
}

static int reopen(const struct args *args, struct volume *volume)
{
	int r;

	if (file_exists(FILE_RECORD, volume->name))
		return bring_up(args, volume->name, volume);
	r = layout_reload(volume, &volume->layout);
	return r ? mapper_fail(r, "cannot reload %s", volume->name) : 0;
}

/* For an active volume too, it does all that an activation which was killed may have left. */
static int activate_one(const struct args *args, struct volume *volume, bool active)
{
	bool load = !active || arg(args, "reload") || lacks_cold_device(volume) ||
		    pool_has_moved(volume);
	char name[VOLUME_NAME_SIZE];
	int r = 0;

	copy_text(name, volume->name, sizeof(name));
	if (load)
		r = (active ? reopen(args, volume) : bring_up(args, name, NULL)) ?:
		    volume_open(name, volume);
	else if (file_exists(FILE_RECORD, name))
		guard_take_over(name, volume->layout.master);
	if (r)
		return r;
	watch_update(volume);
	/* A read could wait with the writes, and keep the lock from a reload. */
	if (!status_is(volume, "outage", "waiting"))
		partitions_map(volume);
	if (load)
		printf("%s " MAPPER_FOLDER "%s.\n", active ? "Reloaded" : "Activated", name);
	else
		printf("%s is active already.\n", name);
	outage_warn(volume);
	return active && arg(args, "keep-master") ? changed_keep_active(args, volume) : 0;
}

static int check_scope(const struct args *args)
{
	if (!args->count == !arg(args, "all"))
		return fail(STATUS_USAGE, "name the volumes, or give --all");
	return 0;
}

static int activate(const struct args *args)
{
	if (args->count != 1 && (arg(args, "master") || changed_is_allowed(args)))
		return fail(STATUS_USAGE,
			    "--master, --keep-master and --accept-changed-master are for one volume");
	return check_scope(args) ?: visit_volumes(args, true, visit_locked, activate_one);
}

const struct command activate_command = {
	"activate", "NAME...", "bring up volumes that are on record", NULL, 0, MANY,
	FLAGS(FLAG_ALL,
	      { "wait", 'w', "TIME", "wait this long for missing devices" },
	      { "reload", 0, NULL, "reopen the pool of an active volume, as after it failed" },
	      { "master", 0, "DEVICE", "where the master is now, if it is not found" },
	      FLAG_KEEP_MASTER, FLAG_ACCEPT_MASTER, FLAG_YES),
	activate,
};

static int drain_or_explain(struct volume *volume)
{
	int r = wait_drain(volume);

	if (r && status_is(volume, "state", "pool_failed"))
		print_advice("'thresher deactivate --no-drain' leaves pending writes in the pool.");
	return r;
}

/* udev opens devices for a moment. A writer may too, so each try drains again. */
static int remove_drained(struct volume *volume, bool drain, struct lost *lost)
{
	unsigned int tries;

	for (tries = 0; tries < OPENER_TRIES; tries++) {
		int r = drain ? drain_or_explain(volume) : volume_refresh(volume);

		if (r)
			return r;
		if (!volume->state.openers && (!drain || status_is(volume, "master", "complete"))) {
			record_refresh(volume);
			lost_find(volume, lost);
			r = mapper_remove(&volume->state, REMOVE_ONCE);
			if (r != -EBUSY)
				return r ? mapper_fail(r, "cannot deactivate %s", volume->name) : 0;
		}
		usleep(OPENER_RETRY_US);
	}
	return mapping_busy(&volume->state);
}

/* It names the lost chunks, of which the drain may find more. */
static int take_down(struct volume *volume, bool drain)
{
	struct lost lost = {};
	int r = partitions_check_unused(volume) ?: shadows_close(volume, 0);

	if (r)
		return r;
	r = partitions_unmap(volume) ?: remove_drained(volume, drain, &lost);
	if (r)
		partitions_map(volume);
	else
		lost_name(volume, &lost);
	remove_stand_ins(volume->name);
	return r;
}

static bool is_in_use(const struct volume *volume)
{
	bool used = partitions_are_claimed(volume);
	struct shadows shadows;
	size_t i;

	shadows_find(volume, 0, &shadows);
	for (i = 0; i < shadows.count; i++)
		used |= device_is_claimed(shadows.mappings[i].dev);
	free(shadows.mappings);
	return used;
}

static int deactivate_active(const struct args *args, struct volume *volume)
{
	bool drain = !arg(args, "no-drain");
	int r;

	/* At shutdown, these two matter even if nothing after them works. */
	outage_record(volume);
	r = drain && arg(args, "if-unused") ? drain_or_explain(volume) : 0;
	if (r)
		return r;
	watch_update(volume);
	if (arg(args, "if-unused") && is_in_use(volume)) {
		printf("%s is in use, and stays active.\n", volume->name);
		lost_warn(volume);
		return 0;
	}
	r = take_down(volume, drain);
	if (r)
		return r;
	if (status_number(volume, "lost_sectors"))
		lost_advise(volume);
	guard_hand_back(volume->name, volume->layout.master);
	printf("Deactivated %s.\n", volume->name);
	if (!status_is(volume, "master", "complete"))
		warn("%s lacks writes that are in the pool: do not use it by itself",
		     DEVICE_PATH(volume->layout.master));
	if (status_is(volume, "outage", "bypassed")) {
		warn("its pool is still away, and it cannot come up without that");
		print_advice("Its snapshots have lost what was overwritten or not sealed.");
	}
	return 0;
}

static int deactivate_one(const struct args *args, struct volume *volume, bool active)
{
	if (active)
		return deactivate_active(args, volume);
	if (!file_exists(FILE_RECORD, volume->name))
		return volume_missing(volume->name);
	if (guard_stands(volume->name) && !arg(args, "if-unused")) {
		guard_hand_back(volume->name, 0);
		printf("%s is inactive, and its master is not guarded any more.\n", volume->name);
		warn("it was not drained now, so after a crash the master may lack writes");
	} else if (args->count) {
		printf("%s is inactive already.\n", volume->name);
	}
	return 0;
}

static int deactivate(const struct args *args)
{
	return check_scope(args) ?:
	       visit_volumes(args, !arg(args, "if-unused"), visit_locked, deactivate_one);
}

const struct command deactivate_command = {
	"deactivate", "NAME...", "drain volumes and take them down, keeping their snapshots",
	"The master is then a complete, plain disk. Writing to it costs the snapshots what\n"
	"is written, and the next activation is refused.",
	0, MANY,
	FLAGS(FLAG_ALL,
	      { "if-unused", 0, NULL, "only drain a volume that is mounted" },
	      { "no-drain", 0, NULL, "leave pending writes in the pool" }),
	deactivate,
};

static int forget(const char *name, dev_t master)
{
	int r = record_remove(name) ?: file_remove(FILE_ROTATION, name) ?:
		file_remove(FILE_NOTES, name);

	guard_hand_back(name, master);
	return r;
}

/* For a volume that cannot be activated or drained. Its pool is left for a rescue. */
static int remove_by_force(const struct args *args, const char *name, struct volume *active)
{
	struct record record = {};
	int r = confirm(args, "Remove %s without draining it? Its master may lack recent writes.",
			name);

	if (r)
		return r;
	if (!active)
		record_load(name, &record);
	r = (active ? take_down(active, false) : 0) ?:
	    forget(name, active ? active->layout.master : find_master(&record, 0));
	if (r)
		return r;
	printf("Removed %s. Its pool is untouched; check its file system before use.\n", name);
	warn("once the master has been written to, attaching that pool again would corrupt it");
	return 0;
}

/* The record, which is about to go, is all that could tell the pool. */
static int check_keepable(const struct args *args, const struct volume *volume)
{
	if (!arg(args, "keep-pool") || !status_is(volume, "outage", "bypassed"))
		return 0;
	complain(arg(args, "force") ? "warning: " : "",
		 "%s went on without its pool, whose snapshots could be silently wrong if it is attached",
		 volume->name);
	return arg(args, "force") ? 0 :
	       advise(STATUS_REFUSED, "Bring the pool back first; --force does without.");
}

static int remove_active(const struct args *args, struct volume *volume)
{
	u64 snapshots = status_number(volume, "snapshots");
	bool erase = !arg(args, "keep-pool"), failed = status_is(volume, "state", "pool_failed");
	dev_t pool[MAX_MEMBERS];
	unsigned int count = 0, i;
	int r = partitions_check_unused(volume) ?: check_keepable(args, volume);

	for (i = 0; erase && !failed && i < volume->layout.count; i++)
		if (!is_stand_in(volume->layout.devices[i].dev))
			pool[count++] = volume->layout.devices[i].dev;
	if (!r && erase && snapshots)
		r = confirm(args, "Remove %s and destroy its %llu snapshot%s%s?", volume->name,
			    snapshots, plural(snapshots),
			    status_number(volume, "lost_sectors") ?
			    ", which may have the chunks that it has lost" : "");
	r = r ?: take_down(volume, true) ?: forget(volume->name, volume->layout.master);
	if (r)
		return r;
	printf("Removed %s. %s is a plain disk with all of its data%s.\n", volume->name,
	       DEVICE_PATH(volume->layout.master),
	       status_number(volume, "lost_sectors") ? " but the lost chunks" : "");
	if (erase && failed)
		warn("its pool has failed, and was not erased; do not attach it again");
	for (i = 0; i < count; i++)
		r = release_device(pool[i]) ?: r;
	return r;
}

/* A crash may have left writes in its pool, so it is brought up to be drained. */
static int remove_inactive(const struct args *args, const char *name)
{
	struct volume volume;
	bool active;
	int r = bring_up(args, name, NULL);

	if (r && arg(args, "force"))
		return remove_by_force(args, name, NULL);
	if (r)
		return advise(r, "%s has to come up to be drained; --force does without.", name);
	r = volume_open(name, &volume) ?: remove_active(args, &volume);
	if (r && !volume_try(name, &volume, &active) && active && !take_down(&volume, true))
		guard_hand_back(name, volume.layout.master);
	return r;
}

static int remove_one(const struct args *args, struct volume *volume, bool active)
{
	if (!active && !file_exists(FILE_RECORD, volume->name))
		return volume_missing(volume->name);
	if (!active)
		return remove_inactive(args, volume->name);
	if (arg(args, "force") && wait_drain(volume))
		return remove_by_force(args, volume->name, volume);
	return remove_active(args, volume);
}

static int remove_volume(const struct args *args)
{
	int r = visit_volumes(args, true, visit_locked, remove_one);

	if (!r)
		boot_update_initramfs();
	return r;
}

const struct command remove_command = {
	"remove", "NAME", "take a volume away for good, leaving a plain disk",
	"The master is drained and keeps all that the volume has. The snapshots are destroyed.",
	1, 1,
	FLAGS({ "keep-pool", 0, NULL, "do not erase the pool, for 'create --attach' later" },
	      { "force", 'f', NULL, "even if it cannot be drained, as when the pool is lost" },
	      FLAG_YES),
	remove_volume,
};

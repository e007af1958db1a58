// SPDX-License-Identifier: GPL-2.0-only
/*
 * create, extend and evacuate: which devices a volume has. A record may name a
 * device that the pool lacks, but never the reverse, so a crash at any point
 * leaves a volume that activates.
 */

#include <signal.h>
#include <unistd.h>

#include "boot.h"
#include "changed.h"
#include "commands.h"
#include "guard.h"
#include "master.h"
#include "members.h"
#include "partition.h"
#include "settings.h"
#include "shadow.h"
#include "stack.h"
#include "wait.h"
#include "watch.h"

#define DEFAULT_CHUNK 4096

static int parse_options(const struct args *args, struct layout *layout)
{
	const char *chunk = arg(args, "chunk-size"), *mode = arg(args, "mode") ?: "cow";

	layout->chunk = DEFAULT_CHUNK;
	if (chunk && (!parse_size(chunk, 'k', &layout->chunk) || !chunk_is_valid(layout->chunk)))
		return fail(STATUS_USAGE, "bad chunk size '%s': use a power of two from 512b to 1m",
			    chunk);
	if (!mode_is_valid(mode))
		return fail(STATUS_USAGE, "bad mode '%s': use cow, row or auto", mode);
	copy_text(layout->mode, mode, sizeof(layout->mode));
	if (arg(args, "attach") && (arg(args, "force") || arg(args, "no-seal") || chunk))
		return fail(STATUS_USAGE, "--attach keeps the pool as it is, and takes no --%s",
			    chunk ? "chunk-size" : arg(args, "force") ? "force" : "no-seal");
	if (!arg(args, "attach") && changed_is_allowed(args))
		return fail(STATUS_USAGE,
			    "--keep-master and --accept-changed-master go with --attach");
	changed_allow(args, layout);
	return 0;
}

static int check_attachable(const char *name, struct layout *layout)
{
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < layout->count; i++) {
		dev_t dev = layout->devices[i].dev;
		struct label label;

		if (!device_label(dev, &label))
			return fail_errno("cannot read %s", DEVICE_PATH(dev));
		if (!label.pool)
			return fail(STATUS_MISSING, "%s holds no pool to attach", DEVICE_PATH(dev));
		layout->chunk = label.chunk;
		r = check_new_device(name, layout, dev);
	}
	return r;
}

static int admit_pool(const struct args *args, const char *name, struct layout *layout)
{
	struct checkpoint checkpoint = layout_checkpoint(layout);
	int r = check_attachable(name, layout) ?: layout_measure(layout, &checkpoint) ?:
		changed_confirm(args, name);

	if (r || !checkpoint.unclean)
		return r;
	warn("the pool was not shut down, so its master cannot be verified in full");
	print_advice("If %s is another disk, or was written to since, that may go unnoticed,",
		     DEVICE_PATH(layout->master));
	print_advice("and the pool's pending writes would then corrupt it.");
	return confirm(args, "Attach the pool to %s?", DEVICE_PATH(layout->master));
}

static void announce_pool(const struct layout *layout, unsigned int first)
{
	while (first < layout->count)
		device_announce(layout->devices[first++].dev);
}

static int take_over(const char *name, const struct layout *layout)
{
	struct volume volume;
	int r;

	printf("Created " MAPPER_FOLDER "%s (%s). From now on, use it in place of %s.\n", name,
	       SIZE_TEXT(layout->sectors * SECTOR_BYTES), DEVICE_PATH(layout->master));
	master_check_fstab(name, layout->master);
	master_check_encryption(layout, 0);
	boot_update_lvm();
	guard_take_over(name, layout->master);
	device_announce(layout->master);
	announce_pool(layout, 0);
	r = volume_open(name, &volume);
	if (r)
		return r;
	watch_update(&volume);
	partitions_map(&volume);
	master_explain_use(&volume);
	printf("For snapshots on a schedule, edit %s.\n", FILE_PATH(FILE_ROTATION, name));
	return 0;
}

static bool turn_on(const struct volume *volume, const char *key, const char *value,
		    const char *otherwise)
{
	int r = mapper_message(&volume->state, NULL, "set %s %s", key, value);

	if (!r)
		return true;
	warn("%s %s: %s", volume->name, otherwise,
	     *STATUS_TEXT(volume, key) ? mapper_cause(r) : "the module that is loaded is too old");
	print_advice("Once that is mended, run 'thresher set %s %s=%s'.", volume->name, key, value);
	return false;
}

/* The kernel's defaults are those of the first release. */
static void set_up_new_pool(const struct args *args, const char *name)
{
	struct volume volume;

	if (volume_open(name, &volume))
		return;
	if (!arg(args, "no-seal") && turn_on(&volume, "seal", "on", "is not sealed"))
		settings_check_seal_room(&volume);
	turn_on(&volume, "on_failure", "continue", "fails its writes if its pool fails");
	turn_on(&volume, "evict_overlays", "on", "evicts snapshots before overlays");
}

static int establish(const struct args *args, const char *name, const struct layout *layout)
{
	struct mapping table;
	int r = layout_create(name, layout);

	if (r)
		return changed_fail(r, "create", name, layout);
	if (!arg(args, "attach"))
		set_up_new_pool(args, name);
	r = record_layout(name, layout, false);
	if (r) {
		/* Without a record, the next boot would use the bare master. */
		if (!mapper_table(name, &table))
			mapper_remove(&table, REMOVE_RETRY);
		return r;
	}
	if (!file_exists(FILE_ROTATION, name))
		r = file_write(FILE_ROTATION, name, rotation_template);
	return take_over(name, layout) ?: r;
}

static int create_locked(const struct args *args, const char *name, struct layout *layout)
{
	struct volume volume;
	sigset_t all, old;
	bool active;
	int r = volume_try(name, &volume, &active);

	if (r)
		return r;
	if (active || file_exists(FILE_RECORD, name))
		return advise(fail(STATUS_BUSY, "there is a volume %s already", name),
			      "Choose another name, or see 'thresher status %s'.", name);
	r = check_new_device(name, layout, layout->master) ?: master_check_safe(layout->master) ?:
	    (arg(args, "attach") ? admit_pool(args, name, layout) :
	     layout_measure(layout, NULL) ?: admit_devices(name, layout, 0, args));
	if (r)
		return r;

	/* A volume that has no record would work until the next boot, which mounts the master. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &old);
	r = establish(args, name, layout);
	fflush(stdout);
	sigprocmask(SIG_SETMASK, &old, NULL);
	return r;
}

static int create(const struct args *args)
{
	char name[VOLUME_NAME_SIZE];
	struct layout layout = {};
	int lock, r = volume_name(args->operands[0], name) ?: parse_options(args, &layout) ?:
		      device_lookup(args->operands[1], &layout.master) ?:
		      layout_add_devices(&layout, args, 2) ?:
		      lock_take(LOCK_TABLE, name, true, &lock);

	if (r)
		return r;
	r = create_locked(args, name, &layout);
	close(lock);
	if (file_exists(FILE_RECORD, name))
		boot_update_initramfs();
	return r;
}

const struct command create_command = {
	"create", "NAME MASTER POOL...", "put a volume over an existing disk",
	"MASTER keeps its content, and must not be mounted. The snapshots go to the POOL\n"
	"devices. The volume is /dev/mapper/NAME, and comes up at every boot.",
	3, MANY,
	FLAGS({ "chunk-size", 'c', "SIZE", "the unit of copying, 512b to 1m; default 4k" },
	      { "mode", 'm', "MODE", "cow (default), row or auto" },
	      FLAG_COLD,
	      { "no-seal", 0, NULL, "keep no checksums of what snapshots share with the master" },
	      { "attach", 0, NULL, "take over an existing pool, with its snapshots" },
	      FLAG_KEEP_MASTER, FLAG_ACCEPT_MASTER, FLAG_ERASE, FLAG_YES),
	create,
};

static int check_independent(const struct volume *volume, const struct layout *layout)
{
	struct shadows shadows;
	int r = shadows_find(volume, 0, &shadows);
	size_t i, j;

	for (i = volume->layout.count; !r && i < layout->count; i++) {
		dev_t dev = layout->devices[i].dev;
		bool own = device_rests_on(dev, volume->state.dev);

		for (j = 0; j < shadows.count; j++)
			own |= device_rests_on(dev, shadows.mappings[j].dev);
		if (own)
			r = fail(STATUS_USAGE,
				 "%s is stored in %s itself, and cannot be in its pool",
				 DEVICE_PATH(dev), volume->name);
	}
	free(shadows.mappings);
	return r;
}

static int extend_failed(struct volume *volume, int error)
{
	int r = mapper_fail(error, "cannot extend %s", volume->name);

	/* If the old table does not start either, the pool may have taken the new devices. */
	if (!volume_refresh(volume) && volume->state.suspended)
		return advise(r, "Its I/O waits until 'thresher activate --reload %s' succeeds.",
			      volume->name);
	record_layout(volume->name, &volume->layout, true);
	return r;
}

static int extend_locked(const struct args *args, struct volume *volume)
{
	u64 pool = status_number(volume, "total_sectors"), sectors = volume->layout.sectors;
	struct layout layout = volume->layout;
	int r = layout_add_devices(&layout, args, 1) ?: check_independent(volume, &layout) ?:
		layout_measure(&layout, NULL) ?:
		admit_devices(volume->name, &layout, volume->layout.count, args) ?:
		record_layout(volume->name, &layout, true);

	if (r)
		return r;
	r = layout_reload(volume, &layout);
	if (r)
		return extend_failed(volume, r);
	master_check_encryption(&layout, volume->layout.count);
	announce_pool(&layout, volume->layout.count);
	r = record_layout(volume->name, &layout, true) ?: volume_refresh(volume);
	if (r)
		return r;

	if (status_number(volume, "total_sectors") > pool)
		printf("The pool of %s grew from %s to %s.\n", volume->name,
		       SIZE_TEXT(pool * SECTOR_BYTES),
		       SIZE_TEXT(status_number(volume, "total_sectors") * SECTOR_BYTES));
	else if (layout.sectors == sectors)
		printf("No device of %s has grown.\n", volume->name);
	if (layout.sectors > sectors)
		printf("The volume %s grew from %s to %s; now grow its file system.\n",
		       volume->name, SIZE_TEXT(sectors * SECTOR_BYTES),
		       SIZE_TEXT(layout.sectors * SECTOR_BYTES));
	return 0;
}

static int extend(const struct args *args)
{
	return with_table_locked(args, extend_locked);
}

const struct command extend_command = {
	"extend", "NAME [POOL...]", "add pool devices, or use the room of devices that grew",
	"It works online. If the master has grown, the volume grows with it.",
	1, MANY, FLAGS(FLAG_COLD, FLAG_ERASE, FLAG_YES), extend,
};

static int check_member(const struct volume *volume, dev_t dev)
{
	if (layout_find(&volume->layout, dev) == volume->layout.count)
		return fail(STATUS_MISSING, "%s is not in the pool of %s", DEVICE_PATH(dev),
			    volume->name);
	return 0;
}

static int drop_device(const struct args *args, struct volume *volume)
{
	struct layout *layout = &volume->layout;
	unsigned int i;
	dev_t dev;
	/* Once more, as a reload meanwhile may have put the device back to use. */
	int r = device_lookup(args->operands[1], &dev) ?: check_member(volume, dev) ?:
		wait_evacuate(volume, dev);

	if (r)
		return r;
	layout->count--;
	for (i = layout_find(layout, dev); i < layout->count; i++)
		layout->devices[i] = layout->devices[i + 1];
	r = layout_reload(volume, layout);
	if (r)
		return mapper_fail(r, "cannot take %s out of the pool", DEVICE_PATH(dev));
	r = record_layout(volume->name, layout, true) ?: release_device(dev);
	if (!r)
		printf("%s is out of the pool of %s, and blank.\n", DEVICE_PATH(dev), volume->name);
	return r;
}

/* The long part runs without the lock, so that the pool can be extended meanwhile. */
static int evacuate(const struct args *args)
{
	struct volume volume;
	dev_t dev;

	return volume_open(args->operands[0], &volume) ?: device_lookup(args->operands[1], &dev) ?:
	       check_member(&volume, dev) ?: wait_evacuate(&volume, dev) ?:
	       with_table_locked(args, drop_device);
}

const struct command evacuate_command = {
	"evacuate", "NAME DEVICE", "empty a pool device and take it out of the pool",
	"It works online, and can be interrupted and run again.",
	2, 2, NULL, evacuate,
};

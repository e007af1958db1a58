// SPDX-License-Identifier: GPL-2.0-only
/*
 * create, extend and evacuate: which devices a volume has. A record may name a
 * device that the pool lacks, but never the reverse, so a crash at any point
 * leaves a volume that activates.
 */

#include <libmount/libmount.h>
#include <signal.h>
#include <unistd.h>

#include "commands.h"
#include "members.h"
#include "shadow.h"
#include "wait.h"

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
	if (arg(args, "attach") && (arg(args, "force") || chunk))
		return fail(STATUS_USAGE, "--attach keeps the pool as it is, and takes no --%s",
			    chunk ? "chunk-size" : "force");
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
	int r = check_attachable(name, layout) ?: layout_measure(layout, &checkpoint);

	if (r || !checkpoint.unclean)
		return r;
	warn("the pool was not shut down, so its master cannot be verified");
	print_advice("If %s is another disk, or was written to since, the snapshots will be",
		     DEVICE_PATH(layout->master));
	print_advice("wrong, and the pool's pending writes will corrupt it.");
	return confirm(args, "Attach the pool to %s?", DEVICE_PATH(layout->master));
}

/* UUID= and LABEL= move to the volume; every other name stays with the master. */
static void check_fstab(const char *name, dev_t master)
{
	struct libmnt_table *table = need(mnt_new_table());
	struct libmnt_iter *iter = need(mnt_new_iter(MNT_ITER_FORWARD));
	struct libmnt_fs *fs;

	mnt_table_parse_fstab(table, NULL);
	while (!mnt_table_next_fs(table, iter, &fs)) {
		const char *source = mnt_fs_get_source(fs) ?: "";
		bool by_content = starts_with(source, "UUID=") || starts_with(source, "LABEL=");
		bool by_place = starts_with(source, "/dev/") || starts_with(source, "PART");
		dev_t dev = by_content || by_place ? device_resolve(source) : 0;

		if (by_place && dev == master) {
			warn("fstab mounts %s from %s, which is now the bare master",
			     mnt_fs_get_target(fs), source);
			print_advice("Change it to " MAPPER_FOLDER "%s, or to UUID=.", name);
		} else if (dev && device_parent(dev) == master) {
			warn("fstab mounts %s from %s, a partition of the master",
			     mnt_fs_get_target(fs), source);
			print_advice("The next boot will fail unless that line is noauto.");
		}
	}
	mnt_free_iter(iter);
	mnt_unref_table(table);
}

static void report_creation(const char *name, const struct layout *layout)
{
	struct content content;
	char spec[SPEC_SIZE];

	printf("Created " MAPPER_FOLDER "%s (%s). From now on, use it in place of %s.\n", name,
	       SIZE_TEXT(layout->sectors * SECTOR_BYTES), DEVICE_PATH(layout->master));
	printf("For snapshots on a schedule, edit %s.\n", FILE_PATH(FILE_ROTATION, name));
	check_fstab(name, layout->master);
	device_content(layout->master, &content);
	if (!*content.uuid && !device_stable_name(layout->master, spec))
		warn("%s has no stable name or UUID yet; keep the disks in their order", spec);
	if (*content.partitions && !*content.type) {
		warn("%s has partitions, which must not be used directly any more",
		     DEVICE_PATH(layout->master));
		print_advice("'kpartx -a " MAPPER_FOLDER "%s' maps those of the volume.", name);
		print_advice("Nothing does that at boot.");
	}
}

static int establish(const char *name, const struct layout *layout)
{
	struct mapping table;
	int r = layout_create(name, layout);

	if (r == -ESTALE)
		return advise(mapper_fail(r, "cannot create %s", name),
			      "Name the pool's own master; or, in place of --attach, --force starts a new pool.");
	if (r)
		return mapper_fail(r, "cannot create %s", name);
	r = record_layout(name, layout, false);
	if (r) {
		/* Without a record, the next boot would use the bare master. */
		if (!mapper_table(name, &table))
			mapper_remove(&table, REMOVE_RETRY);
		return r;
	}
	if (!file_exists(FILE_ROTATION, name))
		r = file_write(FILE_ROTATION, name, rotation_template);
	/* While the links by UUID still lead to the master's partitions. */
	report_creation(name, layout);
	device_announce(layout->master);
	return r;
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
	r = check_new_device(name, layout, layout->master) ?:
	    (arg(args, "attach") ? admit_pool(args, name, layout) :
	     layout_measure(layout, NULL) ?: admit_devices(name, layout, 0, args));
	if (r)
		return r;

	/* A volume that has no record would work until the next boot, which mounts the master. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, &old);
	r = establish(name, layout);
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
	      { "attach", 0, NULL, "take over an existing pool, with its snapshots" },
	      FLAG_ERASE, FLAG_YES),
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

// SPDX-License-Identifier: GPL-2.0-only
/*
 * open, close, mount and umount.
 *
 * A snapshot of a mounted file system may have a log to replay; that of XFS
 * always has. So a read-only mount tries in turn: a read-only shadow; a
 * writable one, whose overlay is dropped afterwards; and, if the overlay is the
 * user's or the pool has no room for one, the first again without the log.
 */

#include <libmount/libmount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "commands.h"
#include "shadow.h"

#define FLAG_WRITABLE { "writable", 'w', NULL, "writes go to an overlay, kept until 'reset'" }

static int open_selected(const struct args *args, struct selection *selection)
{
	const struct target *target = selection->targets;
	struct mapping shadow, other;
	int r = shadows_tidy(target->volume);

	if (r)
		return r;
	if (!shadow_describe(&shadow, target, NULL, arg(args, "writable"))) {
		if (!mapper_table(shadow.name, &other))
			return advise(fail(STATUS_BUSY, "%s is open already, but not %s",
					   shadow.name,
					   shadow.read_only ? "read-only" : "writable"),
				      "Close it first with 'thresher close %s'.", shadow.name);
		r = mapper_create(&shadow);
	}
	if (r)
		return mapper_fail(r, "cannot open %s", shadow.name);
	printf(MAPPER_FOLDER "%s\n", shadow.name);
	return 0;
}

static int open_snapshot(const struct args *args)
{
	return with_selection(args, 1, open_selected);
}

const struct command open_command = {
	"open", "NAME@SNAP", "make a snapshot a block device, and print its path", NULL,
	1, 1, FLAGS(FLAG_WRITABLE), open_snapshot,
};

static int close_selected(const struct args *args, struct selection *selection)
{
	int status = 0;
	size_t i;

	for (i = 0; i < selection->count; i++)
		status = shadows_close(selection->targets[i].volume,
				       selection->targets[i].snapshot->id) ?: status;
	return status;
}

static int close_snapshot(const struct args *args)
{
	return with_selection(args, args->count, close_selected);
}

const struct command close_command = {
	"close", "NAME@SNAP...", "remove the devices of snapshots, which themselves stay", NULL,
	1, MANY, NULL, close_snapshot,
};

struct mounting {
	const struct target *target;
	const char *folder, *options;
	bool writable;
	char type[64];
	char cause[512];	/* of the first failure */
};

static bool try_mount(struct mounting *mounting, const struct mapping *shadow, const char *extra)
{
	struct libmnt_context *context = need(mnt_new_context());
	char cause[sizeof(mounting->cause)] = "";
	bool ok;

	mnt_context_set_source(context, DEVICE_PATH(shadow->dev));
	mnt_context_set_target(context, mounting->folder);
	mnt_context_set_fstype(context, mounting->type);
	mnt_context_set_optsmode(context, MNT_OMODE_NOTAB);
	mnt_context_enable_rwonly_mount(context, mounting->writable);
	if (mounting->options)
		mnt_context_append_options(context, mounting->options);
	mnt_context_append_options(context, mounting->writable ? "rw" : "ro");
	/* XFS refuses a second file system with the same UUID. */
	if (!strcmp(mounting->type, "xfs"))
		mnt_context_append_options(context, "nouuid");
	if (extra)
		mnt_context_append_options(context, extra);

	ok = !mnt_context_get_excode(context, mnt_context_mount(context), cause, sizeof(cause));
	if (!ok && !*mounting->cause)
		copy_text(mounting->cause, cause, sizeof(mounting->cause));
	mnt_free_context(context);
	return ok;
}

static int find_type(struct mounting *mounting, const struct mapping *shadow)
{
	const struct target *target = mounting->target;
	const char *name = target->volume->name, *label = target->snapshot->label;
	struct content content;

	if (!device_content(shadow->dev, &content))
		return fail_errno("cannot read %s@%s", name, label);
	if (!*content.type || strstr(content.type, "_member") ||
	    starts_with(content.type, "crypto_") || !strcmp(content.type, "swap"))
		return advise(fail(STATUS_FAILED, "%s@%s holds %s, not a file system", name, label,
				   *content.type ? content.type :
				   *content.partitions ? "partitions" : "nothing that is known"),
			      "'thresher open %s@%s' gives it as a device.", name, label);
	if (!strcmp(content.type, "btrfs") && device_check_unused(target->volume->state.dev))
		return advise(STATUS_BUSY, "btrfs would take its snapshot for the same device.");
	copy_text(mounting->type, content.type, sizeof(mounting->type));
	return 0;
}

/* Returns whether it worked. If not, the snapshot is as it was. */
static bool mount_replayed(struct mounting *mounting)
{
	const struct target *target = mounting->target;
	struct mapping shadow;

	if (shadow_describe(&shadow, target, PURPOSE_REPLAY, true))
		return try_mount(mounting, &shadow, NULL);
	if (snapshot_is(target->snapshot, "overlay") || mapper_create(&shadow))
		return false;
	if (try_mount(mounting, &shadow, NULL))
		return true;
	shadow_close(target->volume, &shadow);
	return false;
}

static bool mount_unreplayed(struct mounting *mounting, const struct mapping *shadow)
{
	const struct target *target = mounting->target;

	if ((strcmp(mounting->type, "xfs") != 0 && !starts_with(mounting->type, "ext")) ||
	    !try_mount(mounting, shadow, "norecovery"))
		return false;
	warn("the log of %s@%s was not replayed, so its last changes may be missing",
	     target->volume->name, target->snapshot->label);
	if (snapshot_is(target->snapshot, "overlay"))
		print_advice("It has an overlay: mount it --writable, or 'thresher reset' it.");
	return true;
}

static int mount_locked(struct mounting *mounting)
{
	const struct target *target = mounting->target;
	const char *name = target->volume->name, *label = target->snapshot->label;
	struct mapping shadow;
	int r = 0;

	/* A snapshot has one writable shadow, which the user may have opened. */
	if (!(mounting->writable && shadow_describe(&shadow, target, NULL, true)) &&
	    !shadow_describe(&shadow, target, mounting->writable ? "rw" : "ro", mounting->writable))
		r = mapper_create(&shadow);
	if (r == -EBUSY)
		return advise(mapper_fail(r, "cannot open %s@%s", name, label),
			      "A read-only mount that replayed a log counts too; see 'thresher umount %s@%s'.",
			      name, label);
	if (r)
		return mapper_fail(r, "cannot open %s@%s", name, label);
	r = find_type(mounting, &shadow);
	if (r)
		return r;
	if (mkdir(mounting->folder, 0755) && errno != EEXIST)
		return fail_errno("cannot make the folder %s", mounting->folder);

	if (try_mount(mounting, &shadow, NULL) ||
	    (!mounting->writable &&
	     (mount_replayed(mounting) || mount_unreplayed(mounting, &shadow))))
		return 0;
	return advise(fail(STATUS_FAILED, "cannot mount %s@%s at %s: %s", name, label,
			   mounting->folder, mounting->cause),
		      "The kernel's log may say more: see dmesg.");
}

static int mount_selected(const struct args *args, struct selection *selection)
{
	struct target *target = selection->targets;
	struct volume *volume = target->volume;
	struct mounting mounting = {
		target, args->operands[1], arg(args, "options"), arg(args, "writable"),
	};
	char id[TEXT_SIZE];
	int lock, r = shadows_tidy(volume) ?: lock_take(LOCK_SHADOWS, volume->name, true, &lock);

	if (r)
		return r;
	if (mounting.options && !mnt_optstr_get_option(mounting.options, "rw", NULL, NULL))
		mounting.writable = true;
	/* Whether it has an overlay is known only under the lock. */
	snprintf(id, sizeof(id), "%llu", target->snapshot->id);
	r = volume_list(volume) ?: snapshot_find(volume, id, &target->snapshot) ?:
	    mount_locked(&mounting);
	close(lock);
	shadows_tidy(volume);
	return r;
}

static int mount_snapshot(const struct args *args)
{
	return with_selection(args, 1, mount_selected);
}

const struct command mount_command = {
	"mount", "NAME@SNAP DIR", "mount a snapshot, read-only, beside the live file system",
	"DIR is made if it is missing.",
	2, 2,
	FLAGS(FLAG_WRITABLE, { "options", 'o', "LIST", "more options, as for mount(8)" }),
	mount_snapshot,
};

/* Something may have been mounted over it since. */
static int unmount_folder(const char *folder, dev_t dev)
{
	struct libmnt_context *context;
	char cause[512] = "";
	struct stat info;
	int r;

	if (!stat(folder, &info) && info.st_dev != dev && major(info.st_dev))
		return fail(STATUS_BUSY, "another file system is mounted over %s", folder);
	context = need(mnt_new_context());
	mnt_context_set_target(context, folder);
	r = mnt_context_get_excode(context, mnt_context_umount(context), cause, sizeof(cause));
	if (r && mnt_context_get_syscall_errno(context) == EBUSY)
		r = advise(fail(STATUS_BUSY, "cannot unmount %s: it is in use", folder),
			   "'fuser -vm %s' shows by what.", folder);
	else if (r)
		r = fail(STATUS_FAILED, "cannot unmount %s: %s", folder, cause);
	mnt_free_context(context);
	return r;
}

static int unmount_target(const struct target *target)
{
	struct shadows shadows;
	char *folder;
	size_t i;
	int r = shadows_find(target->volume, target->snapshot->id, &shadows);

	if (!r && !shadows.count)
		r = fail(STATUS_MISSING, "%s@%s is not mounted", target->volume->name,
			 target->snapshot->label);
	for (i = 0; i < shadows.count; i++) {
		while (!r && (folder = device_mount_point(shadows.mappings[i].dev))) {
			r = unmount_folder(folder, shadows.mappings[i].dev);
			free(folder);
		}
	}
	free(shadows.mappings);
	return shadows_tidy(target->volume) ?: r;
}

static int unmount_path(const char *folder)
{
	char name[MAPPER_NAME_SIZE];
	struct mapping shadow;
	struct volume volume;
	struct stat info;

	if (stat(folder, &info))
		return fail_errno("cannot find %s", folder);
	if (!device_attribute(info.st_dev, "dm/name", name, sizeof(name)) ||
	    mapper_table(name, &shadow) || strcmp(shadow.target, SHADOW_TARGET) != 0 ||
	    !device_attribute(device_number(shadow.line), "dm/name", name, sizeof(name)))
		return fail(STATUS_MISSING, "no snapshot is mounted at %s", folder);
	return volume_open(name, &volume) ?: unmount_folder(folder, info.st_dev) ?:
	       shadows_tidy(&volume);
}

static int unmount(const struct args *args)
{
	int status = 0;
	size_t i;

	for (i = 0; i < args->count; i++) {
		const char *operand = args->operands[i];
		struct selection selection;

		if (!strchr(operand, '@') ||
		    (strchr(operand, '/') && !starts_with(operand, MAPPER_FOLDER))) {
			status = unmount_path(operand) ?: status;
			continue;
		}
		status = select_snapshots(&selection, args->operands + i, 1) ?:
			 unmount_target(selection.targets) ?: status;
		selection_free(&selection);
	}
	return status;
}

const struct command umount_command = {
	"umount", "NAME@SNAP|DIR...", "unmount snapshots, and close them", NULL,
	1, MANY, NULL, unmount,
};

// SPDX-License-Identifier: GPL-2.0-only
/* The kernel notices the change and does the work. This asks, and says what each choice costs. */

#include "changed.h"
#include "wait.h"

bool changed_is_allowed(const struct args *args)
{
	return arg(args, "keep-master") || arg(args, "accept-changed-master");
}

int changed_confirm(const struct args *args, const char *name)
{
	if (arg(args, "keep-master") && arg(args, "accept-changed-master"))
		return confirm(args,
			       "Drop all snapshots of %s, and the writes that its master lacks, if that has changed?",
			       name);
	if (arg(args, "accept-changed-master"))
		return confirm(args, "Drop all snapshots of %s if its master has changed?", name);
	if (arg(args, "keep-master"))
		return confirm(args,
			       "If the master of %s has changed, keep it as it is? The volume then lacks what was not drained, and snapshots lose the chunks that changed or were not sealed.",
			       name);
	return 0;
}

void changed_allow(const struct args *args, struct layout *layout)
{
	layout->keep_master = arg(args, "keep-master");
	layout->accept_changed_master = arg(args, "accept-changed-master");
}

static void list_ways_out(bool creating, const char *name, const char *master)
{
	if (creating) {
		print_advice("If %s is the wrong disk, name the right one.", master);
		print_advice("If the pool is an older copy, name the right one.");
	} else {
		print_advice("If %s is the wrong disk, name the right one with --master.", master);
		print_advice("If the pool is an older copy, name the right one in %s.",
			     FILE_PATH(FILE_RECORD, name));
	}
	print_advice("If the master was written to past the volume, run 'thresher %s' with:",
		     creating ? "create --attach" : "activate");
	print_advice("  --keep-master            to keep what is intact of the snapshots, and");
	print_advice("                           save the writes that it lacks in another;");
	print_advice("  --accept-changed-master  to drop all snapshots, if it lacks no writes;");
	print_advice("  both                     to drop those writes too, which always works.");
	if (creating)
		print_advice("In place of --attach, --force starts a new pool.");
}

int changed_fail(int error, const char *verb, const char *name, const struct layout *layout)
{
	int r;

	if (error == -ENOSPC && layout->keep_master)
		return advise(fail(STATUS_FULL, "cannot %s %s: %s", verb, name,
				   mapper_cause(error)),
			      "Grow a pool device and try again, or add --accept-changed-master to drop the snapshots.");
	r = mapper_fail(error, "cannot %s %s", verb, name);
	if (error == -ESTALE)
		list_ways_out(!strcmp(verb, "create"), name, DEVICE_PATH(layout->master));
	return r;
}

int changed_keep_active(const struct args *args, struct volume *volume)
{
	int r;

	if (!has_witnesses(volume))
		return advise(fail(STATUS_FAILED, "the module that is loaded is too old for this"),
			      "The new one is loaded at the next boot.");
	r = confirm(args,
		    "Keep the master of %s as it is now? Its snapshots lose the chunks that changed or are not sealed.",
		    volume->name) ?: wait_drain(volume);
	if (r)
		return r;
	r = mapper_message(&volume->state, NULL, "keep_master");
	if (r)
		return mapper_fail(r, "cannot keep the master of %s", volume->name);
	printf("Kept the master of %s. New snapshots are whole.\n", volume->name);
	puts("A scrub has started, to flag the old ones that are hit.");
	return 0;
}

/* SPDX-License-Identifier: GPL-2.0-only */
/* The ways out when a master has changed behind its pool's back. */
#ifndef THRESHER_CHANGED_H
#define THRESHER_CHANGED_H

#include "active.h"

#define FLAG_KEEP_MASTER \
	{ "keep-master", 0, NULL, "if the master has changed, go on with it as it is" }
#define FLAG_ACCEPT_MASTER \
	{ "accept-changed-master", 0, NULL, "drop all snapshots if the master has changed" }

/* Was either option given? */
bool changed_is_allowed(const struct args *args);
int changed_confirm(const struct args *args, const char *name);
void changed_allow(const struct args *args, struct layout *layout);
/* Explains the @error of loading a table, with the ways out if it has any. Gives a status. */
int changed_fail(int error, const char *verb, const char *name, const struct layout *layout);
/* For a volume that is up, in which a scrub has found the change. */
int changed_keep_active(const struct args *args, struct volume *volume);

#endif

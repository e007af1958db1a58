/* SPDX-License-Identifier: GPL-2.0-only */
/* The shell commands of a config file. */
#ifndef THRESHER_HOOK_H
#define THRESHER_HOOK_H

#include "cli.h"

/*
 * Between these two, a signal that would end the command only ends the hook
 * that is running, so that post_hook can still undo what pre_hook did.
 */
void hooks_begin(void);
void hooks_end(void);

/* Returns a status; 0 if @command is empty. @timeout is in seconds, or 0. */
int hook_run(const char *key, const char *command, u64 timeout);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* A progress bar on standard error, drawn only if that is a terminal. */
#ifndef THRESHER_PROGRESS_H
#define THRESHER_PROGRESS_H

#include "basics.h"

bool progress_wanted(void);
/* In bytes, with a @total of 0 if it is unknown. Cheap enough to call for every block. */
void progress_show(const char *label, u64 done, u64 total);
/* Ends the bar. Call it before printing anything else. */
void progress_erase(void);

#endif

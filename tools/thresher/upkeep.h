/* SPDX-License-Identifier: GPL-2.0-only */
/* The part of scrub that rotation shares. */
#ifndef THRESHER_UPKEEP_H
#define THRESHER_UPKEEP_H

#include "active.h"

/* Starts a scrub unless one is running, and notes when. Returns a status. */
int scrub_start(const struct volume *volume);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* Planning a repair, which export does too in order to read a damaged pool. */
#ifndef THRESHER_OFFLINE_REPAIR_H
#define THRESHER_OFFLINE_REPAIR_H

#include "cli.h"
#include "repair.h"

#define FLAG_FORGET { "forget-missing", 0, NULL, "do without a device or a tree that is gone" }
#define FLAG_CHUNK { "chunk-size", 0, "SIZE", "if no superblock or descriptor is left to say" }

int offline_plan(struct thr_repair *repair, const struct args *args, const struct thr_disks *disks);
/* Returns whether there are any. */
bool offline_print_costs(const struct thr_repair *repair);

#endif

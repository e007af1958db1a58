/* SPDX-License-Identifier: GPL-2.0-only */
/* What the rest of the system has to know of the volumes, for the next boot. */
#ifndef THRESHER_BOOT_H
#define THRESHER_BOOT_H

#include "device.h"

/* Is the initramfs one that can guard masters? */
bool boot_has_hook(void);
/* After the records have changed. Both only warn of a failure. */
void boot_update_lvm(void);
void boot_update_initramfs(void);
/* For the timer, which tries no more than once in a boot what has failed. */
void boot_catch_up(void);

/* Returns whether the newest kernel is known to lack the module, and copies its release. */
bool boot_lacks_module(char release[NAME_MAX]);

#endif

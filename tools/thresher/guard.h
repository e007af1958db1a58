/* SPDX-License-Identifier: GPL-2.0-only */
/* Keeping others off a master while its volume is not up. */
#ifndef THRESHER_GUARD_H
#define THRESHER_GUARD_H

#include "device.h"
#include "text.h"

/* Claims @dev for the volume @name, unless that is up or was handed back. */
void guard_raise(const char *name, dev_t dev);
void guard_drop(const char *name, dev_t dev);
bool guard_stands(const char *name);
/* If @dev is a guard, copies the name of its volume. */
bool guard_owner(dev_t dev, char *name);
/* If there is a guard on @dev, copies the name of its volume. */
bool device_is_guarded(dev_t dev, char *name);
/* As device_check_unused(), but guards do not count. */
int guard_check_unused(dev_t dev);

/* Once the volume is up. */
void guard_take_over(const char *name, dev_t master);
/* Makes it a plain disk until it next appears, or is activated. @master may be 0. */
void guard_hand_back(const char *name, dev_t master);
bool guard_is_handed_back(const char *name);
/* Forgets that it was. Returns whether it was. */
bool guard_rearm(const char *name);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* What a device's content is known by, as udev saw it. Nothing here reads a device. */
#ifndef THRESHER_IDENTITY_H
#define THRESHER_IDENTITY_H

#include "device.h"

/* Of the device of the present udev event. */
void identity_of_event(dev_t dev, struct content_names *names);
/* A device under / or /usr with that UUID, or 0. A guard on it would stop the boot. */
dev_t identity_in_system(const char *uuid);
/* Would a record with that UUID have a device guarded that must not be? */
bool identity_misleads(dev_t master, const char *uuid);
/* Leaves *@names as it is if udev knows none. */
void identity_of_volume(dev_t volume, dev_t master, struct content_names *names);

#endif

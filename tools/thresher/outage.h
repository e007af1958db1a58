/* SPDX-License-Identifier: GPL-2.0-only */
/* Outages of a volume's pool: keeping count of them, and telling the user. */
#ifndef THRESHER_OUTAGE_H
#define THRESHER_OUTAGE_H

#include "active.h"

/* For the kernel's announcement. It touches neither the volume nor device-mapper. */
int outage_announced(dev_t dev, const char *count);
/* Makes the record, if there is one, agree with the kernel. */
int outage_record(const struct volume *volume);
/* If there is one: what the volume does, what that costs, and the ways out. */
void outage_warn(const struct volume *volume);
/* In a few words. */
const char *outage_summary(const struct volume *volume);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* Telling the kernel which blocks of a volume to use as witnesses. */
#ifndef THRESHER_WATCH_H
#define THRESHER_WATCH_H

#include "active.h"

/* A few small reads, unless the list has changed. It prints nothing, and fails nobody. */
void watch_update(const struct volume *volume);

#endif

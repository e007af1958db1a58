/* SPDX-License-Identifier: GPL-2.0-only */
/* The settings that a pool keeps, in the units that people use. */
#ifndef THRESHER_SETTINGS_H
#define THRESHER_SETTINGS_H

#include "active.h"
#include "table.h"

bool is_setting(const char *key);
/* An object with sizes in bytes and times in seconds. */
json_object *settings_json(const struct volume *volume);
/* Warns if the pool is too small for a seal of every chunk. */
void settings_check_seal_room(const struct volume *volume);
/* A line for each, as 'set' takes them. */
void settings_print(const struct volume *volume, const char *indent);

#endif

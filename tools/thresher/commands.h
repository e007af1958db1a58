/* SPDX-License-Identifier: GPL-2.0-only */
/* The subcommands, each defined beside its code and listed in main.c. */
#ifndef THRESHER_COMMANDS_H
#define THRESHER_COMMANDS_H

#include "cli.h"

#endif

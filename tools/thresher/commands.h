/* SPDX-License-Identifier: GPL-2.0-only */
/* The subcommands, each defined beside its code and listed in main.c. */
#ifndef THRESHER_COMMANDS_H
#define THRESHER_COMMANDS_H

#include "cli.h"

extern const struct command abandon_command;
extern const struct command activate_command;
extern const struct command changes_command;
extern const struct command check_command;
extern const struct command close_command;
extern const struct command create_command;
extern const struct command deactivate_command;
extern const struct command delete_command;
extern const struct command drain_command;
extern const struct command dump_command;
extern const struct command evacuate_command;
extern const struct command export_command;
extern const struct command extend_command;
extern const struct command hold_command;
extern const struct command list_command;
extern const struct command mark_sent_command;
extern const struct command mount_command;
extern const struct command open_command;
extern const struct command rank_command;
extern const struct command receive_command;
extern const struct command release_command;
extern const struct command remove_command;
extern const struct command repair_command;
extern const struct command reset_command;
extern const struct command restore_command;
extern const struct command rotate_command;
extern const struct command scrub_command;
extern const struct command send_command;
extern const struct command set_command;
extern const struct command settle_command;
extern const struct command snapshot_command;
extern const struct command status_command;
extern const struct command udev_command;
extern const struct command umount_command;
extern const struct command update_boot_command;
extern const struct command usage_command;
extern const struct command verify_command;

#endif

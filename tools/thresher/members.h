/* SPDX-License-Identifier: GPL-2.0-only */
/* A volume's devices: admitting them, recording them, and finding them again. */
#ifndef THRESHER_MEMBERS_H
#define THRESHER_MEMBERS_H

#include "active.h"

#define FLAG_COLD  { "cold", 0, "DEVICE", "a pool device of the slow tier; may repeat" }
#define FLAG_ERASE { "force", 'f', NULL, "erase whatever is on the new pool devices" }

/* Adds the operands from @first on, and each --cold. */
int layout_add_devices(struct layout *layout, const struct args *args, unsigned int first);
/* Is it free to become a device of the volume @name? */
int check_new_device(const char *name, const struct layout *layout, dev_t dev);
/* Checks the devices from @first on, and only then erases those that --force allows. */
int admit_devices(const char *name, const struct layout *layout, unsigned int first,
		  const struct args *args);
/* Makes it a blank disk again. */
int release_device(dev_t dev);

/* Records the layout. With @existing, only if the volume has a record. */
int record_layout(const char *name, const struct layout *layout, bool existing);
/* Follows the names of the master and its content, and a pool's outages. Needs LOCK_TABLE. */
int record_refresh(const struct volume *volume);

/* Needs LOCK_TABLE. Does nothing for a volume without a record. */
int record_abandonment(const char *name, u64 time, u64 count);

/* These print nothing, and return 0 for a device that is not there. @own may be 0. */
dev_t find_master(const struct record *record, dev_t own);
/* Only under its recorded name: elsewhere, a copy of it might be all that there is. */
dev_t find_named_master(const struct record *record);
dev_t find_member(const struct record *record, const struct member *member, dev_t own);

struct checkpoint layout_checkpoint(const struct layout *layout);
/* Takes the master's size, but does not outgrow an unclean @checkpoint, which may be NULL. */
int layout_measure(struct layout *layout, const struct checkpoint *checkpoint);

/* A device that fails all I/O takes the place of a cold one that is missing. */
int layout_add_stand_in(struct layout *layout, const char *name, unsigned int number);
/* Those that are not in use. */
void remove_stand_ins(const char *name);
bool is_stand_in(dev_t dev);

#endif

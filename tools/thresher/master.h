/* SPDX-License-Identifier: GPL-2.0-only */
/* What create has to say about the disk that becomes a master. */
#ifndef THRESHER_MASTER_H
#define THRESHER_MASTER_H

#include "active.h"

/* Refuses one that cannot be guarded, or only at the cost of the boot. */
int master_check_safe(dev_t master);
/* For the pool devices from @first on. */
void master_check_encryption(const struct layout *layout, unsigned int first);
/* While the master still has its links and its partitions. */
void master_check_fstab(const char *name, dev_t master);
/* Once the volume has them. */
void master_explain_use(const struct volume *volume);

#endif

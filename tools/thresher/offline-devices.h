/* SPDX-License-Identifier: GPL-2.0-only */
/* What check, dump, export and repair share: a pool's devices, kept from other users. */
#ifndef THRESHER_OFFLINE_DEVICES_H
#define THRESHER_OFFLINE_DEVICES_H

#include "cli.h"
#include "offline.h"

#define FLAG_MASTER(help) { "master", 'm', "DEVICE", help }

struct offline_devices {
	struct thr_disks disks;
	DECLARE_ARRAY(claims, int);
};

/* The operands and --master, which is never writable. It needs offline_release() either way. */
int offline_claim(struct offline_devices *devices, const struct args *args,
		  enum thr_file_mode mode);
void offline_release(struct offline_devices *devices);

#endif

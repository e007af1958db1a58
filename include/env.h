/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * All that the core takes from its surroundings. In user space, tools/shim
 * supplies the same names.
 */
#ifndef DM_THRESHER_ENV_H
#define DM_THRESHER_ENV_H

#ifdef __KERNEL__
#include <linux/bitmap.h>
#include <linux/bitops.h>
#include <linux/bsearch.h>
#include <linux/build_bug.h>
#include <linux/ctype.h>
#include <linux/errno.h>
#include <linux/kernel.h>
#include <linux/list.h>
#include <linux/log2.h>
#include <linux/lz4.h>
#include <linux/math64.h>
#include <linux/mutex.h>
#include <linux/random.h>
#include <linux/rbtree.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <linux/sort.h>
#include <linux/spinlock.h>
#include <linux/string.h>
#include <linux/timekeeping.h>
#include <linux/types.h>
#include <linux/vmalloc.h>
#include <linux/xxhash.h>
#else
#include "shim.h"
#endif

/* Tells the administrator why something was refused or failed. */
__printf(2, 3) void thr_log(const char *name, const char *format, ...);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* What check, dump, export and repair say about a damaged pool. */
#ifndef THRESHER_OFFLINE_REPORT_H
#define THRESHER_OFFLINE_REPORT_H

#include "cli.h"
#include "victims.h"

/* What the core logs is held back, so that the caller can decide whether it matters. */
void offline_hold_log(void);
void offline_print_log(void);
void offline_drop_log(void);
/* Its last line, or else the text for @error. */
void offline_print_cause(int error);
/* For an error of the core: prints the log, and advice. */
int offline_fail(int error);

/* Prints "@start 1 (daily), 4, 7@end" and a new line. */
void offline_list_snapshots(struct thr_pool *pool, const char *start, const u64 *ids, size_t count,
			    const char *end);
void offline_print_victims(struct thr_pool *pool, const struct thr_victims *victims);
/* Warns of a master that differs or is being kept, and says what can be done. */
void offline_print_master(const struct thr_offline *offline);
/* The last word on one that differs. */
int offline_refuse_master(void);
void offline_progress(u64 sectors, u64 total);

#endif

/* SPDX-License-Identifier: GPL-2.0-only */
/* Workloads: the 4 KiB chunks that are written, span by span. */
#ifndef THRESHER_BENCH_WORKLOAD_H
#define THRESHER_BENCH_WORKLOAD_H

#include "rig.h"

struct workload {
	u64 volume_chunks;
	u64 *chunks;
	size_t count;
	size_t *ends;		/* of each span, in @chunks */
	size_t spans;
};

/* 80% of the writes go to 20% of the chunks. */
void workload_skewed(struct workload *workload, u64 seed);
/*
 * A CSV file with a header, and the columns version, seconds, SCSI opcode in
 * hex, bytes and sector. A span is @interval seconds. Exits if it is malformed.
 */
void workload_read(struct workload *workload, const char *path, u64 interval);
void workload_destroy(struct workload *workload);

#endif

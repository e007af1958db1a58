/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The two files of a volume: NAME.volume, the record of its devices, and
 * NAME.conf, its rotation. They are apart so that a slip in editing the second
 * cannot stop a boot. Nothing here prints or exits.
 */
#ifndef THRESHER_CONFIG_H
#define THRESHER_CONFIG_H

#include "keyfile.h"
#include "policy.h"

#define MAX_MEMBERS	32
#define UUID_SIZE	16
#define SPEC_SIZE	256
#define HOOK_SIZE	4096
#define MAX_CHUNK	1048576
#define NO_INDEX	UINT_MAX

struct member {
	char spec[SPEC_SIZE];	/* a path, or PARTUUID=... */
	unsigned int index;	/* in the pool; NO_INDEX while it is being added */
	bool cold;
};

/* With %XX for each byte that is not plain. Either may be empty. */
struct content_names {
	char uuid[SPEC_SIZE], label[SPEC_SIZE];
};

struct record {
	char master[SPEC_SIZE];
	char master_uuid[SPEC_SIZE];	/* of its content, if its name may change */
	u8 uuid[UUID_SIZE];		/* of the pool */
	u64 chunk;			/* in bytes */
	char mode[8];
	u64 abandoned;			/* when, until the pool is known to have heard of it */
	struct member members[MAX_MEMBERS];
	unsigned int count;
	struct content_names content;	/* of the volume, to know its copies by */
	u64 abandon_count;		/* in place of @abandoned, if the module counts */
	u64 outages;			/* the volume's count, while its pool may lack that */
};

struct rotation {
	struct policy policy;
	bool take, freeze;
	u64 scrub_interval, hook_timeout;	/* in seconds; 0 is never */
	char pre_hook[HOOK_SIZE], post_hook[HOOK_SIZE], low_water_hook[HOOK_SIZE];
};

bool mode_is_valid(const char *mode);
bool chunk_is_valid(u64 bytes);

bool record_parse(FILE *input, struct record *record, struct keyfile_error *error);
void record_print(FILE *output, const struct record *record);

bool rotation_parse(FILE *input, struct rotation *rotation, struct keyfile_error *error);
/* A file that explains every key, and turns nothing on. */
extern const char rotation_template[];

#endif

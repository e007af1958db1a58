/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The whole disk format. Documentation/format.rst explains it.
 *
 *  | descriptor, 2 superblocks | journal | allocated blocks ...
 *  0                           1 MiB
 *
 * Every device has room for superblocks and a journal, but only the pool's
 * home uses it.
 *
 * Only the write of one logical sector is assumed to be atomic. Everything is
 * little-endian, and reserved fields are written as zero.
 */
#ifndef DM_THRESHER_FORMAT_H
#define DM_THRESHER_FORMAT_H

#include "env.h"

#define THR_MAGIC		0x5245485345524854ULL	/* "THRESHER" */
#define THR_VERSION		1

/* Incompatible features. Each is set when the pool first uses it. */
enum thr_feature { THR_FEATURE_WITNESSES, THR_FEATURE_SEALS, THR_FEATURE_LOSSES, THR_FEATURES };

#define THR_SECTOR_SHIFT	9
#define THR_BLOCK_SIZE		4096U
#define THR_BLOCK_SHIFT		3	/* in sectors */
#define THR_BLOCK_SECTORS	8U
#define THR_MAX_CHUNK_SHIFT	11	/* in sectors */

/* Space is mapped in zones of 1 MiB, which no extent crosses. */
#define THR_ZONE_SHIFT		8
#define THR_ZONE_BLOCKS		256U

/* A block's address is its device's index above its number on that device. */
#define THR_DEVICE_SHIFT	48
#define THR_MAX_DEVICES		32
#define THR_MIN_DEVICE_BLOCKS	(8 * THR_ZONE_BLOCKS)

#define THR_SUPER_COPIES	2
#define THR_SUPER_BLOCK(copy)	(64U << (copy))
#define THR_JOURNAL_START	THR_ZONE_BLOCKS
#define THR_MAX_JOURNAL_BLOCKS	(8 * THR_ZONE_BLOCKS)
#define THR_MAX_RECORD_BLOCKS	32U

#define THR_MAX_ID		(BIT_ULL(48) - 1)
#define THR_MAX_SECTORS		BIT_ULL(54)
#define THR_NAME_SIZE		64
#define THR_MAX_RANK		8
#define THR_MAX_RESTORES	8

/* Regions 0 to 8 hold the captures of that rank. */
#define THR_REGION_REDIRECT	9
#define THR_REGION_OVERLAY	10
#define THR_REGIONS		11
#define THR_REGION_BITS		4

/*
 * A segment's id is a serial number above its region, and a location is a
 * segment's id above a slot.
 */
#define THR_SLOT_BITS		8
#define THR_SLOTS		256U

/* The checksum of an all-zero chunk, which is not stored, and of no other. */
#define THR_CSUM_ZERO		0
/* That of a chunk that is lost. Before THR_FEATURE_LOSSES, it got a slot of zeroes. */
#define THR_CSUM_LOST		1

enum thr_kind {
	THR_KIND_DESCRIPTOR = 1,
	THR_KIND_SUPER,
	THR_KIND_JOURNAL,
	THR_KIND_NODE,
	THR_KIND_RUN,
};

/* Starts every metadata block. */
struct thr_disk_header {
	__le64 magic;
	__le64 csum;		/* xxh64 of the rest of the block */
	u8 uuid[16];
	__le64 address;
	__le64 generation;	/* the checkpoint that it belongs to */
	__le32 kind;
	__le32 reserved;
} __packed;

#define THR_PAYLOAD_SIZE ((unsigned int)(THR_BLOCK_SIZE - sizeof(struct thr_disk_header)))

/* The generation exposes a block whose last write was lost. */
struct thr_disk_pointer {
	__le64 address;
	__le64 generation;
} __packed;

/* Block 0 of each device. It fits one sector, so it cannot tear. */
struct thr_disk_descriptor {
	struct thr_disk_header header;
	__le32 version;
	__le32 index;
	__le64 serial;		/* tells apart the devices that had one index */
	__le32 chunk_shift;
	__le32 journal_blocks;
} __packed;

#define THR_DEVICE_COLD		0x1
#define THR_DEVICE_LEAVING	0x2	/* nothing new is put on it */

struct thr_disk_device {
	__le64 serial;		/* 0 if the index is unused */
	__le64 blocks;
	__le64 used_blocks;
	__le64 free_units;	/* aligned free runs that fit a chunk */
	__le32 journal_blocks;
	__le32 flags;
} __packed;

struct thr_disk_restore {
	__le64 source;
	__le64 span;
	__le64 cursor;		/* the chunks below are in the master */
	__le64 chunks;		/* left to do, at most */
} __packed;

enum thr_setting {
	THR_SET_ON_FULL,
	THR_SET_LOW_WATER,
	THR_SET_ROW_LIMIT,	/* 0 selects the default */
	THR_SET_CLEANER,
	THR_SET_DISCARD,
	THR_SET_FULL_TIMEOUT,
	THR_SET_CACHE_SIZE,
	THR_SET_DIFF_WINDOW,
	THR_SET_CHECKPOINT_EVERY,
	THR_SET_CHECKPOINT_RANK,
	THR_SET_COLD_RANKS,	/* a bit for each */
	THR_SET_COLD_AFTER,	/* 0 is never */
	THR_SET_SEAL,
	THR_SET_ON_FAILURE,	/* from here on they are set by a checkpoint, not in the journal */
	THR_SET_FAILURE_TIMEOUT,	/* 0 selects the default */
	THR_SET_EVICT_OVERLAYS,
	THR_SETTINGS
};

enum { THR_FULL_EVICT, THR_FULL_QUEUE, THR_FULL_ERROR };
enum { THR_CLEANER_IDLE, THR_CLEANER_ON, THR_CLEANER_OFF };
enum { THR_DISCARD_IGNORE, THR_DISCARD_PASSDOWN };
enum { THR_FAILURE_ERROR, THR_FAILURE_CONTINUE };

enum thr_counter {
	THR_LAST_SNAPSHOT,	/* the current span */
	THR_LAST_SEGMENT,
	THR_LAST_RUN,
	THR_LAST_OVERLAY,
	THR_LAST_SPAN,		/* of the newest entry */
	THR_SNAPSHOTS,		/* without the hidden ones */
	THR_TREE_BLOCKS,
	THR_RUN_BLOCKS,
	THR_RUN_ENTRIES,
	THR_CAPTURED,		/* chunks, ever */
	THR_REPACKED,		/* sectors, ever */
	THR_EVICTED,
	THR_DAMAGED,
	THR_LAST_CHECKPOINT,	/* the lazy snapshot that was last made one */
	THR_LAZY_RUN,		/* lazy snapshots since, with that one */
	THR_PACK_CURSOR,	/* segments before this one have had their chance */
	THR_PACKED_SLOTS,	/* live and stored, in packed segments */
	THR_PACKED_BYTES,	/* that those take */
	THR_SCRUB_BEGUN,	/* these three are serial numbers of scrubs */
	THR_SCRUB_ENDED,
	THR_SCRUB_COMPLETE,	/* the last that could reach every device */
	THR_ABANDONED,		/* how often */
	THR_OUTAGES,		/* how often the volume has gone on without the pool */
	THR_HOLES,		/* THR_KEY_HOLE records */
	THR_COUNTERS
};

struct thr_disk_region {
	__le64 open;		/* the segment being filled, or 0 */
	__le64 live;		/* slots */
	__le64 stored;		/* live slots that take space */
	__le64 aged;		/* segments before this one are cold already */
	__le64 sifted;		/* those before this one were held against cold_ranks */
} __packed;

#define THR_MAX_WITNESSES	64
#define THR_ORIGIN_SHIFT	62

enum thr_origin { THR_ORIGIN_LEARNED = 1, THR_ORIGIN_GIVEN, THR_ORIGIN_FIXED };

/* A block of the master. Its sum is that of its sectors' sums. */
struct thr_disk_witness {
	__le64 block;		/* below its origin; 0 ends the list */
	__le32 sum;		/* 0 unless it is armed */
} __packed;

/* The current table has the seals of @target below chunk @cursor, and of @base from there. */
struct thr_disk_seals {
	__le64 table;		/* its id, which is the highest given out */
	__le64 base;		/* 0 if there is no current table */
	__le64 target;
	__le64 cursor;
	__le64 frontier;	/* the chunks from here on have never been sealed */
	__le64 unsealed;	/* the sum of the THR_KEY_UNSEALED records */
	__le64 captured_at_newest;	/* THR_CAPTURED at the newest snapshot, at most */
	__le64 captured_at_base;
	__le64 lost;		/* THR_KEY_LOST records */
	__le64 doubted;		/* the highest key of a THR_KEY_DOUBT record, or 0 */
	__le64 keeping;		/* while a changed master is being kept: the next id back then */
} __packed;

/* The master has not been written since the fingerprint was taken. */
#define THR_SUPER_CLEAN		0x1

#define THR_MAX_SETTINGS	32
#define THR_MAX_COUNTERS	32

struct thr_disk_super {
	struct thr_disk_header header;
	__le32 version;
	__le32 flags;
	__le64 compat;
	__le64 ro_compat;
	__le64 incompat;
	__le32 chunk_shift;
	__le32 home;		/* the device with the superblocks and the journal */
	__le64 sectors;		/* of the volume */
	__le64 fingerprint;
	struct thr_disk_pointer root;
	__le64 settings[THR_MAX_SETTINGS];
	__le64 counters[THR_MAX_COUNTERS];
	struct thr_disk_region regions[1 << THR_REGION_BITS];
	struct thr_disk_restore restores[THR_MAX_RESTORES];
	struct thr_disk_device devices[THR_MAX_DEVICES];
	/* Of the highest feature in each mask, for the releases that do not know it. */
	char incompat_name[THR_NAME_SIZE];
	char ro_compat_name[THR_NAME_SIZE];
	struct thr_disk_witness witnesses[THR_MAX_WITNESSES];
	struct thr_disk_seals seals;
} __packed;

/*
 * The journal. A record is written only once all before it are durable, so
 * @start also says how far the journal was known to be durable.
 */
struct thr_disk_journal {
	struct thr_disk_header header;
	__le32 start;		/* the record's first block */
	__le16 blocks;		/* in the record */
	__le16 bytes;		/* of operations in this block */
	u8 ops[];
} __packed;

enum thr_op_type {
	THR_OP_SEGMENT = 1,	/* id, start, blocks (0: the rest of the last) */
	THR_OP_APPEND,		/* chunk, span, floor, keeper, checksum */
	THR_OP_SNAPSHOT,	/* struct thr_disk_op_snapshot */
	THR_OP_DELETE,		/* snapshot, evicted */
	THR_OP_RANK,		/* snapshot, rank */
	THR_OP_HOLD,		/* snapshot, enum thr_hold */
	THR_OP_OVERLAY,		/* snapshot, its new overlay or 0 */
	THR_OP_SET,		/* setting, value */
	THR_OP_RETIRE,		/* the last location that is in the master */
	THR_OP_RESTORED,	/* cursor (all ones at the end), chunks done */
	THR_OP_WITNESS,		/* struct thr_disk_op_witness */
	THR_OP_SETTLE,		/* the block of the last THR_OP_WITNESS, which is written */
	THR_OP_DISARM,		/* a witness's block, or all ones for all */
	THR_OP_HOLE,		/* chunk, whether it is one */
	THR_OP_TYPES
};

enum thr_hold { THR_HOLD_NONE, THR_HOLD_FIRM, THR_HOLD_YIELDING };

#define THR_OP_ARGS		5

struct thr_disk_op {
	u8 type;
	u8 region;		/* of an entry; the placement of a snapshot */
	__le16 size;
	__le32 slot;
	__le64 arg[THR_OP_ARGS];
} __packed;

/* Its arguments: id, rank, time, snapshot to restore or 0, chunks to restore. */
struct thr_disk_op_snapshot {
	struct thr_disk_op op;
	char name[THR_NAME_SIZE];
} __packed;

/* Its argument is a witness's block. Each sector may hold either, until the next of the three. */
struct thr_disk_op_witness {
	struct thr_disk_op op;
	__le32 old[THR_BLOCK_SECTORS];
	__le32 new[THR_BLOCK_SECTORS];
} __packed;

/* The tree. A key is a type and three numbers, the first of 56 bits. */
enum thr_key_type {
	THR_KEY_ZONE = 1,	/* 0, zone: mask of the blocks in use */
	THR_KEY_FULL,		/* 0, zone / 256: mask of the full zones */
	THR_KEY_SNAPSHOT,	/* 0, id: struct thr_disk_snapshot */
	THR_KEY_RANK,		/* rank or placement, id: nothing */
	THR_KEY_NAME,		/* 0, xxh64 of the name, id: nothing */
	THR_KEY_DELETED,	/* 0, id, its first_segment: nothing */
	THR_KEY_GARBAGE,	/* enum thr_garbage, id or address, blocks: nothing */
	THR_KEY_SPARSE,		/* enum thr_sparse, segment: nothing */
	THR_KEY_SEGMENT,	/* region, segment: struct thr_disk_segment */
	THR_KEY_SLOTS,		/* 0, segment, slot / 32: rows */
	THR_KEY_WINDOW,		/* 0, position / 32: rows */
	THR_KEY_OPEN,		/* level, serial: struct thr_disk_run */
	THR_KEY_CLOSED,		/* level, last span: struct thr_disk_run */
	THR_KEY_SKETCH,		/* run: HyperLogLog registers of its chunks */
	THR_KEY_FENCE,		/* run, a block's last chunk and span: pointer */
	THR_KEY_OVERLAY,	/* overlay, chunk: struct thr_disk_overlay */
	THR_KEY_PACKING,	/* 0, segment: a word for each stored slot */
	THR_KEY_DEPENDS,	/* snapshot, a segment of diffs against it: nothing */
	THR_KEY_REVIEW,		/* 0, a hidden snapshot that may no longer pay: nothing */
	THR_KEY_RESTORE,	/* 0, span, source: nothing; only for repair */
	THR_KEY_LOST,		/* 0, the location of a capture that broke its seal: nothing */
	THR_KEY_DOUBT,		/* 0, the last id before the master was kept: thr_disk_doubt */
	THR_KEY_UNSEALED,	/* table, page: how many of its chunks want a seal, in 64 bits */
	THR_KEY_SEALS,		/* table, page: struct thr_disk_page */
	THR_KEY_HOLE,		/* 0, a chunk whose content never reached the master: nothing */
	THR_KEY_TYPES
};

enum thr_garbage { THR_GARBAGE_RUN, THR_GARBAGE_OVERLAY, THR_GARBAGE_EXTENT, THR_GARBAGE_SEALS };
enum thr_sparse { THR_SPARSE_VERY, THR_SPARSE_SLIGHTLY, THR_SPARSE_NOT };

#define THR_KEY_TYPE_SHIFT	56
#define THR_MAX_VALUE		1792U
#define THR_MAX_HEIGHT		8
#define THR_PART_ROWS		32U
#define THR_MAX_LEVELS		56

struct thr_disk_item {
	__le64 key[3];
	__le16 offset;		/* of its value, which ends where the last began */
} __packed;

/* Values fill a node from its end. Those of inner nodes are pointers. */
struct thr_disk_node {
	struct thr_disk_header header;
	__le16 count;
	__le16 level;
	struct thr_disk_item items[];
} __packed;

struct thr_disk_mask {
	__le64 word[4];
} __packed;

#define THR_SNAPSHOT_HELD	0x1
#define THR_SNAPSHOT_HIDDEN	0x2	/* deleted, but something depends on it */
#define THR_SNAPSHOT_LAZY	0x4	/* taken at rank 0, so it is no base for diffs */
#define THR_SNAPSHOT_YIELDS	0x8	/* held, but a full pool evicts it last */

struct thr_disk_snapshot {
	__le16 rank;
	__le16 placement;	/* the rank that a checkpoint captures at, or 0 */
	__le32 flags;
	__le64 time;
	__le64 sectors;
	__le64 first_segment;	/* the serial of the next segment back then */
	__le64 overlay;
	__le64 damaged_in;	/* the last scrub that found it damaged, or 0 */
	char name[THR_NAME_SIZE];
} __packed;

enum thr_encoding { THR_ENCODING_WHOLE, THR_ENCODING_PACKED };

/* In a packed segment, a slot's word is its method above the offset where it ends. */
enum thr_method {
	THR_METHOD_RAW,
	THR_METHOD_LZ4,		/* an LZ4 block */
	THR_METHOD_DIFF,	/* the same, of the chunk XOR the base snapshot's */
};

#define THR_METHOD_SHIFT	30

/* The chunks of the slots in @stored follow each other from @start. */
struct thr_disk_segment {
	__le64 start;
	__le16 blocks;
	__le16 slots;
	__le32 encoding;
	__le64 base;		/* the snapshot that its diffs refer to, or 0 */
	__le64 bytes;		/* of the live slots, if it is packed */
	__le64 first_span;
	__le64 last_span;
	__le64 last_keeper;
	struct thr_disk_mask live;
	struct thr_disk_mask stored;
} __packed;

struct thr_disk_run {
	__le64 id;
	__le64 entries;
	__le64 first_span;
	__le64 last_span;
} __packed;

struct thr_disk_overlay {
	__le64 location;
	__le64 csum;
} __packed;

#define THR_PAGE_SEALS		448U

/* A seal is the low half of a chunk's checksum, with 1 in place of 0. 0 is none. */
struct thr_disk_page {
	__le32 seals[THR_PAGE_SEALS];
} __packed;

/* What its snapshots read from the master or from a later segment needs a seal in @table. */
struct thr_disk_doubt {
	__le64 table;		/* or 0 */
	__le64 last_segment;	/* a serial */
} __packed;

/*
 * Entries, packed: each field is stored as its difference from the column's
 * base, in the column's number of bytes. The columns are chunk, span, floor,
 * keeper, location and checksum. A run's block is a header and one of these.
 */
#define THR_COLUMNS		6

struct thr_disk_rows {
	__le64 base[THR_COLUMNS];
	u8 width[THR_COLUMNS];
	__le16 count;
	u8 data[];
} __packed;

static_assert(THR_SETTINGS <= THR_MAX_SETTINGS);
static_assert(THR_COUNTERS <= THR_MAX_COUNTERS);
static_assert(THR_REGIONS <= 1 << THR_REGION_BITS);

static_assert(sizeof(struct thr_disk_header) == 56);
static_assert(sizeof(struct thr_disk_pointer) == 16);
static_assert(sizeof(struct thr_disk_descriptor) == 80);
static_assert(sizeof(struct thr_disk_device) == 40);
static_assert(sizeof(struct thr_disk_restore) == 32);
static_assert(sizeof(struct thr_disk_region) == 40);
static_assert(sizeof(struct thr_disk_witness) == 12);
static_assert(sizeof(struct thr_disk_seals) == 88);
static_assert(sizeof(struct thr_disk_super) == 3800);
static_assert(offsetof(struct thr_disk_super, root) == 112);
static_assert(offsetof(struct thr_disk_super, regions) == 640);
static_assert(offsetof(struct thr_disk_super, devices) == 1536);
static_assert(offsetof(struct thr_disk_super, witnesses) == 2944);
static_assert(sizeof(struct thr_disk_journal) == 64);
static_assert(sizeof(struct thr_disk_op) == 48);
static_assert(sizeof(struct thr_disk_op_snapshot) == 112);
static_assert(sizeof(struct thr_disk_op_witness) == 112);
static_assert(sizeof(struct thr_disk_item) == 26);
static_assert(sizeof(struct thr_disk_node) == 60);
static_assert(sizeof(struct thr_disk_mask) == 32);
static_assert(sizeof(struct thr_disk_snapshot) == 112);
static_assert(sizeof(struct thr_disk_segment) == 120);
static_assert(sizeof(struct thr_disk_run) == 32);
static_assert(sizeof(struct thr_disk_overlay) == 16);
static_assert(sizeof(struct thr_disk_page) == THR_MAX_VALUE);
static_assert(sizeof(struct thr_disk_doubt) == 16);
static_assert(sizeof(struct thr_disk_rows) == 56);

#endif

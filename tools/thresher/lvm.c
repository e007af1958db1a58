// SPDX-License-Identifier: GPL-2.0-only
/*
 * A label in one of the first four sectors lists the metadata areas. Each is a
 * header and a ring of texts, of which the header names the current one.
 */

#include <libdevmapper.h>

#include "lvm.h"
#include "text.h"

#define LABEL_SECTORS	4
#define MAX_TEXT	(4U << 20)
#define MAX_SECTIONS	16384

/* In the label, in the list of areas after it, and in a metadata area's header. */
enum { LABEL_BODY = 20, LABEL_TYPE = 24, BODY_AREAS = LVM_ID_LENGTH + 8, AREA_ENTRY = 16 };
enum { HEADER_MAGIC = 4, HEADER_RING = 32, HEADER_TEXT = 40, HEADER_LENGTH = 48 };

/* The data areas come first. Each list ends with a zero. */
static u64 first_metadata_area(const u8 *label, u64 at)
{
	for (; at + 2ULL * AREA_ENTRY <= SECTOR_BYTES; at += AREA_ENTRY)
		if (!little_endian(label + at, 8))
			return little_endian(label + at + AREA_ENTRY, 8);
	return 0;
}

static bool read_label(const struct area *area, char *id, u64 *header)
{
	u8 sectors[LABEL_SECTORS][SECTOR_BYTES];
	unsigned int i;

	if (!area_read(area, sectors, 0, sizeof(sectors)))
		return false;
	for (i = 0; i < LABEL_SECTORS; i++) {
		const u8 *label = sectors[i];
		u64 body = little_endian(label + LABEL_BODY, 4);

		if (!memcmp(label, "LABELONE", 8) && !memcmp(label + LABEL_TYPE, "LVM2 001", 8) &&
		    body + BODY_AREAS <= SECTOR_BYTES) {
			memcpy(id, label + body, LVM_ID_LENGTH);
			*header = first_metadata_area(label, body + BODY_AREAS);
			return true;
		}
	}
	return false;
}

static char *read_text(const struct area *area, u64 start)
{
	u64 ring, offset, length, first;
	u8 header[SECTOR_BYTES];
	char *text;

	if (!start || !area_read(area, header, start, sizeof(header)) ||
	    memcmp(header + HEADER_MAGIC, " LVM2 x[5A%r0N*>", 16) != 0)
		return NULL;
	ring = little_endian(header + HEADER_RING, 8);
	offset = little_endian(header + HEADER_TEXT, 8);
	length = little_endian(header + HEADER_LENGTH, 8);
	if (!length || length > MAX_TEXT || offset >= ring)
		return NULL;

	text = zalloc(length + 1);
	first = min(length, ring - offset);
	if (area_read(area, text, start + offset, first) &&
	    (first == length ||
	     area_read(area, text + first, start + SECTOR_BYTES, length - first)))
		return text;
	free(text);
	return NULL;
}

/* The library's parser recurses, so a made-up text could overflow the stack. */
static bool is_modest(const char *text)
{
	unsigned int sections = 0;

	for (; *text; text++)
		sections += *text == '{';
	return sections <= MAX_SECTIONS;
}

static void copy_id(char *id, const struct dm_config_node *section)
{
	const char *text = dm_config_find_str(section->child, "id", "");
	unsigned int length = 0;

	for (; *text && length < LVM_ID_LENGTH; text++)
		if (*text != '-')
			id[length++] = *text;
	id[length] = '\0';
}

static u64 number_in(const struct dm_config_node *section, const char *key)
{
	return dm_config_find_int64(section->child, key, 0);
}

static const struct dm_config_node *first_in(const struct dm_config_node *section, const char *key)
{
	const struct dm_config_node *node = dm_config_find_node(section->child, key);

	return node ? node->child : NULL;
}

/* Returns the entry of the list @key that is @word. */
static const struct dm_config_value *listed(const struct dm_config_node *section, const char *key,
					    const char *word)
{
	const struct dm_config_value *value = NULL;

	dm_config_get_list(section->child, key, &value);
	while (value && (value->type != DM_CFG_STRING || strcmp(value->v.str, word) != 0))
		value = value->next;
	return value;
}

/* Of a striped segment only the first chunk, which is where a superblock would be. */
static void add_segment(struct area *area, const struct dm_config_node *segment,
			const struct dm_config_node *own, u64 extent)
{
	const struct dm_config_value *stripe = listed(segment, "stripes", own->key), *first = NULL;
	u64 length = number_in(segment, "extent_count") * extent;

	dm_config_get_list(segment->child, "stripes", &first);
	if (!stripe || stripe != first || !stripe->next || stripe->next->type != DM_CFG_INT)
		return;
	if (number_in(segment, "stripe_count") > 1)
		length = number_in(segment, "stripe_size") * SECTOR_BYTES;
	area_add(area, number_in(segment, "start_extent") * extent, length,
		 number_in(own, "pe_start") * SECTOR_BYTES + stripe->next->v.i * extent);
}

static void read_group(const struct area *area, struct physical_volume *pv, const char *id,
		       const struct dm_config_node *group)
{
	const struct dm_config_node *own = first_in(group, "physical_volumes"), *volume, *segment;
	u64 extent = number_in(group, "extent_size") * SECTOR_BYTES;
	char other[LVM_ID_LENGTH + 1];

	copy_text(pv->group, group->key, sizeof(pv->group));
	copy_id(pv->group_id, group);
	for (; own; own = own->sib) {
		copy_id(other, own);
		if (!strcmp(other, id))
			break;
	}
	for (volume = first_in(group, "logical_volumes"); own && volume; volume = volume->sib) {
		struct logical_volume lv = { { area }, listed(volume, "status", "VISIBLE") };

		for (segment = volume->child; segment; segment = segment->sib)
			add_segment(&lv.area, segment, own, extent);
		if (lv.area.count) {
			pv->volumes = grow(pv->volumes, pv->count, sizeof(lv));
			pv->volumes[pv->count++] = lv;
		}
	}
}

bool lvm_read(const struct area *area, struct physical_volume *pv)
{
	char id[LVM_ID_LENGTH + 1] = "", *text;
	const struct dm_config_node *node;
	struct dm_config_tree *tree;

	*pv = (struct physical_volume){};
	if (!read_label(area, id, &pv->header))
		return false;
	text = read_text(area, pv->header);
	tree = need(dm_config_create());
	if (text && is_modest(text) &&
	    dm_config_parse_without_dup_node_check(tree, text, text + strlen(text)))
		for (node = tree->root; node && !*pv->group; node = node->sib)
			if (node->child)
				read_group(area, pv, id, node);
	dm_config_destroy(tree);
	free(text);
	return true;
}

void lvm_free(struct physical_volume *pv)
{
	while (pv->count)
		area_close(&pv->volumes[--pv->count].area);
	free(pv->volumes);
}

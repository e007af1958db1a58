// SPDX-License-Identifier: GPL-2.0-only
/* The offsets come from what is on a disk, which may be a guest's: none is trusted. */

#include <fcntl.h>
#include <unistd.h>

#include "area.h"

bool area_open(struct area *area, dev_t dev)
{
	struct geometry geometry;

	area->fd = device_geometry(dev, &geometry) ? device_open(dev, O_RDONLY | O_DIRECT) : -1;
	if (area->fd < 0)
		return false;
	area->dev = dev;
	area->size = geometry.bytes;
	return true;
}

void area_close(struct area *area)
{
	if (area->dev)
		close(area->fd);
	free(area->pieces);
}

void area_add(struct area *area, u64 start, u64 length, u64 below)
{
	u64 room = area->parent->size;

	if (!length || below > room || length > room - below || start + length < start)
		return;
	area->pieces = grow(area->pieces, area->count, sizeof(*area->pieces));
	area->pieces[area->count++] = (struct piece){ start, length, below };
	area->size = max(area->size, start + length);
}

u64 area_descend(const struct area *area, u64 *offset)
{
	size_t i;

	for (i = 0; i < area->count; i++) {
		const struct piece *piece = &area->pieces[i];
		u64 within = *offset - piece->start;

		if (*offset >= piece->start && within < piece->length) {
			*offset = piece->below + within;
			return piece->length - within;
		}
	}
	return 0;
}

bool area_read(const struct area *area, void *buffer, u64 offset, size_t length)
{
	size_t skip, whole;
	u8 *aligned;
	bool ok;

	if (offset > area->size || length > area->size - offset)
		return false;
	for (; !area->dev; area = area->parent)
		if (area_descend(area, &offset) < length)
			return false;

	skip = offset % DIRECT_ALIGN;
	whole = DIV_ROUND_UP(skip + length, DIRECT_ALIGN) * DIRECT_ALIGN;
	aligned = direct_buffer(whole);
	ok = pread(area->fd, aligned, whole, (off_t)(offset - skip)) >= (ssize_t)(skip + length);
	if (ok)
		memcpy(buffer, aligned + skip, length);
	free(aligned);
	return ok;
}

u64 little_endian(const u8 *bytes, unsigned int count)
{
	u64 number = 0;

	while (count)
		number = number << 8 | bytes[--count];
	return number;
}

u64 big_endian(const u8 *bytes, unsigned int count)
{
	u64 number = 0;

	while (count--)
		number = number << 8 | *bytes++;
	return number;
}

// SPDX-License-Identifier: GPL-2.0-only
/*
 * While a volume goes on without its pool, only the kernel's memory knows what
 * the snapshots are losing. So the record has the count of outages for that time,
 * and an activation tells it to the pool, which then stops trusting the master.
 *
 * A pool that works again has the count itself, so it is dropped from the record,
 * which older releases can then read again.
 */

#include "outage.h"

int outage_announced(dev_t dev, const char *count)
{
	char text[MAPPER_NAME_SIZE + 1];
	const char *name = text;
	u64 number;
	int r;

	/* The UUID has the record's name, even after 'dmsetup rename'. */
	device_attribute(dev, "dm/uuid", text, sizeof(text));
	if (starts_with(text, VOLUME_UUID_PREFIX))
		name += strlen(VOLUME_UUID_PREFIX);
	else
		device_attribute(dev, "dm/name", text, sizeof(text));
	if (!parse_number(count, &number))
		return fail(STATUS_USAGE, "bad count of outages '%s'", count);
	if (!volume_name_is_valid(name) || !file_exists(FILE_RECORD, name))
		return 0;
	r = record_outages(name, 0, number);
	if (r)
		log_to_kernel("cannot record the outage of %s in %s", name,
			      FILE_PATH(FILE_RECORD, name));
	return r;
}

int outage_record(const struct volume *volume)
{
	struct volume now = *volume;
	struct record record;
	u64 count;
	int r;

	if (!*STATUS_TEXT(volume, "outages") || !file_exists(FILE_RECORD, volume->name))
		return 0;
	/* In this order, so that an outage which is announced meanwhile is not dropped. */
	r = record_load(now.name, &record) ?: volume_refresh(&now);
	if (r)
		return r;
	count = status_number(&now, "outages");
	/* After a resume that could not open the pool, the status has only the count. */
	if ((status_is(&now, "outage", "bypassed") || !has_outages(&now)) && count > record.outages)
		return record_outages(now.name, 0, count);
	if (record.outages && !status_is(&now, "state", "pool_failed"))
		return record_outages(now.name, record.outages, 0);
	return 0;
}

const char *outage_summary(const struct volume *volume)
{
	if (status_is(volume, "outage", "waiting"))
		return "writes wait for the pool";
	if (status_is(volume, "outage", "bypassed"))
		return "the volume goes on without its pool";
	return "I/O that needs the pool fails";
}

/* Why the master alone is not the volume, or NULL. */
static const char *obstacle(const struct volume *volume)
{
	if (!status_is(volume, "master", "complete"))
		return "the master is incomplete";
	return status_number(volume, "lost_sectors") ? "the master cannot show lost chunks" : NULL;
}

void outage_warn(const struct volume *volume)
{
	const char *why = obstacle(volume);

	if (!in_outage(volume))
		return;
	warn("the pool of %s has failed: %s", volume->name, outage_summary(volume));
	if (status_is(volume, "outage", "waiting")) {
		print_advice("Once it has been away for %s, %s%s.",
			     DURATION_TEXT(status_number(volume, "failure_timeout")),
			     why ? "they fail: " : "the volume goes on without it", why ?: "");
	} else if (status_is(volume, "outage", "bypassed")) {
		print_advice("No snapshot can be read or taken. They lose each chunk that is");
		print_advice("overwritten now, and their unsealed ones too if the volume is");
		print_advice("stopped before the pool is back.");
	} else {
		print_advice("The volume cannot go on without it: %s.",
			     why ?: "it may have writes that the master lacks");
	}
	print_advice("It is taken back when it answers, or as another device by");
	print_advice("'thresher activate %s'. If it is lost, see 'thresher remove --force'.",
		     volume->name);
}

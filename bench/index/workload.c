// SPDX-License-Identifier: GPL-2.0-only
/* Making and reading workloads. */

#include <err.h>
#include <stdlib.h>

#include "workload.h"

#define SKEWED_CHUNKS	100000
#define SKEWED_SPANS	2000
#define SKEWED_WRITES	2000	/* in a span */

#define SCSI_WRITE	0x2a
#define MAX_BYTES	BIT_ULL(30)
#define MAX_SPANS	1000000

/* Doubles an array whenever @count reaches a power of two. */
static void *make_room(void *array, size_t count, size_t size)
{
	if (!count || is_power_of_2(count))
		array = reallocarray(array, 2 * count + 1, size);
	if (!array)
		errx(1, "out of memory");
	return array;
}

static void add_chunk(struct workload *workload, u64 chunk)
{
	workload->chunks = make_room(workload->chunks, workload->count, sizeof(u64));
	workload->chunks[workload->count++] = chunk;
	workload->volume_chunks = max(workload->volume_chunks, chunk + 1);
}

static void end_span(struct workload *workload)
{
	workload->ends = make_room(workload->ends, workload->spans, sizeof(size_t));
	workload->ends[workload->spans++] = workload->count;
}

void workload_skewed(struct workload *workload, u64 seed)
{
	const u64 hot = SKEWED_CHUNKS / 5;
	unsigned int i;

	*workload = (struct workload){};
	while (workload->spans < SKEWED_SPANS) {
		for (i = 0; i < SKEWED_WRITES; i++)
			add_chunk(workload, one_in(&seed, 5) ?
				  hot + random_below(&seed, SKEWED_CHUNKS - hot) :
				  random_below(&seed, hot));
		end_span(workload);
	}
}

enum { VERSION, SECONDS, OPCODE, BYTES, SECTOR, COLUMNS };

static bool parse(char *line, u64 *columns)
{
	unsigned int i;

	line[strcspn(line, "\r\n")] = '\0';
	for (i = 0; i < COLUMNS; i++)
		if (!line || kstrtoull(strsep(&line, ","), i == OPCODE ? 16 : 10, &columns[i]))
			return false;
	return !line && columns[BYTES] <= MAX_BYTES && columns[SECTOR] < THR_MAX_SECTORS / 2;
}

static void add_write(struct workload *workload, u64 sector, u64 bytes)
{
	u64 start = sector << THR_SECTOR_SHIFT, end = start + bytes, chunk;

	for (chunk = start / THR_BLOCK_SIZE; bytes && chunk * THR_BLOCK_SIZE < end; chunk++)
		add_chunk(workload, chunk);
}

void workload_read(struct workload *workload, const char *path, u64 interval)
{
	FILE *file = fopen(path, "r");
	u64 columns[COLUMNS], start = 0;
	size_t size = 0, number;
	char *line = NULL;

	if (!file)
		err(1, "%s", path);
	*workload = (struct workload){};
	for (number = 1; getline(&line, &size, file) >= 0; number++) {
		if (number == 1)
			continue;
		if (!parse(line, columns))
			errx(1, "%s:%zu: not version,seconds,opcode,bytes,sector", path, number);
		if (number == 2)
			start = columns[SECONDS];
		if (columns[SECONDS] < start || (columns[SECONDS] - start) / interval >= MAX_SPANS)
			errx(1, "%s:%zu: the time is out of range", path, number);
		while (workload->spans < (columns[SECONDS] - start) / interval)
			end_span(workload);
		if (columns[OPCODE] == SCSI_WRITE)
			add_write(workload, columns[SECTOR], columns[BYTES]);
	}
	if (ferror(file))
		err(1, "%s", path);
	if (!workload->count)
		errx(1, "%s has no writes", path);
	end_span(workload);
	free(line);
	fclose(file);
}

void workload_destroy(struct workload *workload)
{
	free(workload->chunks);
	free(workload->ends);
}

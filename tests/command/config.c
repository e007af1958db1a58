// SPDX-License-Identifier: GPL-2.0-only
/* Config files, sizes and times, as people write them. */

#include "config.h"
#include "text.h"
#include "unit.h"

struct sample {
	const char *text;
	size_t size;
};

#define SAMPLE(text) { text, sizeof(text) - 1 }

static struct rotation rotation;
static struct keyfile_error error;

static bool parse(const char *text, size_t size)
{
	FILE *file = fmemopen((void *)text, size, "r");
	bool ok = rotation_parse(file, &rotation, &error);

	fclose(file);
	return ok;
}

static void files_as_people_save_them(void)
{
	static const struct sample samples[] = {
		SAMPLE("daily = 7\nfreeze = no\n"),
		SAMPLE("daily=7\r\nfreeze=no"),
		SAMPLE("daily = 7\rfreeze = no\r"),
		SAMPLE("\xef\xbb\xbf[rotate]\r\ndaily = 7\r\nfreeze = no\r\n\x1a"),
		SAMPLE("[ Rotate ] # it\n\tDAILY=\"7\"\n    Freeze : FALSE \t\n\n"),
		SAMPLE("# caf\xe9\n; old\ndaily = 7 # a week\nfreeze = 'off' ; slow\n"),
		SAMPLE("daily\xc2\xa0=\302\24007\xc2\xa0\nfreeze = 0"),
		SAMPLE("daily = 7\nfreeze = no\ndrop-sent = no\ndrop damaged = no"),
		SAMPLE("\377\376d\0a\0i\0l\0y\0=\0007\0\r\0\n\0f\0r\0e\0e\0z\0e\0=\0n\0o\0"),
		SAMPLE("\xfe\xff\0d\0a\0i\0l\0y\0=\0007\0\n\0f\0r\0e\0e\0z\0e\0=\0n\0o"),
	};
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(samples); i++) {
		expect(parse(samples[i].text, samples[i].size), "%u: %s", i, error.text);
		expect(rotation.policy.counts[DAILY] == 7 && !rotation.freeze && rotation.take,
		       "%u", i);
	}
}

static void faults_name_their_line(void)
{
	static const struct {
		struct sample sample;
		unsigned int line;
		const char *cause;
	} faults[] = {
		{ SAMPLE("\r\n\r\ndayly = 7\r\n"), 3, "unknown key 'dayly'" },
		{ SAMPLE("daily = 7\nDaily = 8\n"), 2, "already set on line 1" },
		{ SAMPLE("hourly = 1\ndaily 7\nweekly = x\n"), 2, "key = value" },
		{ SAMPLE("daily = x\nweekly\n"), 1, "whole number" },
		{ SAMPLE("daily = -1"), 1, "not '-1'" },
		{ SAMPLE("daily = 1,000"), 1, "not '1,000'" },
		{ SAMPLE("daily = 7 days"), 1, "whole number" },
		{ SAMPLE("daily ="), 1, "whole number" },
		{ SAMPLE("= 7"), 1, "unknown key" },
		{ SAMPLE("daily = 18446744073709551617"), 1, "whole number" },
		{ SAMPLE("#\n[home]\n"), 2, "unknown section [home]" },
		{ SAMPLE("[rotate\n"), 1, "expected [rotate]" },
		{ SAMPLE("freeze = maybe"), 1, "yes or no" },
		{ SAMPLE("scrub_interval = 30"), 1, "with a unit" },
		{ SAMPLE("scrub_interval = 1M"), 1, "with a unit" },
		{ SAMPLE("scrub_interval = 1 month"), 1, "with a unit" },
		{ SAMPLE("frequent_period = 7m"), 1, "divide an hour" },
		{ SAMPLE("frequent_period = 0"), 1, "divide an hour" },
		{ SAMPLE("\npre_hook = ls caf\xe9"), 2, "saved as UTF-8" },
		{ SAMPLE("pre_hook = ls\xc2\xa0/"), 1, "plain spaces" },
		{ SAMPLE("daily = 7\n\0\0\0\0"), 2, "NUL byte" },
		{ SAMPLE("\377\376d\0a"), 0, "not valid UTF-16" },
	};
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(faults); i++) {
		expect(!parse(faults[i].sample.text, faults[i].sample.size), "%u", i);
		expect(error.line == faults[i].line && strstr(error.text, faults[i].cause),
		       "%u: line %u: %s", i, error.line, error.text);
	}
}

static void a_hook_is_taken_whole(void)
{
	char text[2 * HOOK_SIZE], hook[HOOK_SIZE];

	sprintf(hook, "A=b c ; d \"#e\" [f]: %03000d # g", 0);
	expect(parse(text, sprintf(text, "pre_hook = %s \r\n  daily = 1", hook)), "%s", error.text);
	expect(!strcmp(rotation.pre_hook, hook) && rotation.policy.counts[DAILY] == 1, "%.40s",
	       rotation.pre_hook);
	expect(!parse(text, sprintf(text, "pre_hook = %05000d", 0)), "too long");
}

static void the_template_is_right_when_uncommented(void)
{
	char *text = strdup(rotation_template), *c;

	expect(parse(text, strlen(text)), "%s", error.text);
	expect(is_zero(rotation.policy.counts, sizeof(rotation.policy.counts)), "it is on");
	for (c = text; (c = strstr(c, "\n#")); c++)
		if (c[2] != ' ')
			c[1] = ' ';
	expect(parse(text, strlen(text)), "%u: %s", error.line, error.text);
	expect(rotation.policy.counts[HOURLY] == 24 && rotation.scrub_interval == 30 * 86400,
	       "it is off");
	free(text);
}

static void a_record_reads_back(void)
{
	static const struct record record = {
		"/dev/disk/by-path/pci-00:04.0", "1234-ABCD", { 1, [15] = 255 }, 512, "auto", 77,
		{ { "PARTUUID=12-01", 3 }, { "/dev/a#b", 0, true }, { "/dev/new", NO_INDEX } }, 3,
		{ "1234-ABCD", "%23a" }, 2,
	};
	static struct record again;
	char text[1024] = "";
	FILE *file = fmemopen(text, sizeof(text), "w+");

	record_print(file, &record);
	rewind(file);
	expect(record_parse(file, &again, &error), "%u: %s", error.line, error.text);
	expect(!memcmp(&record, &again, sizeof(record)), "%s", text);
	fclose(file);

	file = fmemopen(text, strstr(text, "chunk_size") - text, "r");
	expect(!record_parse(file, &again, &error) && strstr(error.text, "chunk_size is missing"),
	       "%s", error.text);
	fclose(file);
}

static void sizes_have_lvm_s_suffixes(void)
{
	static const struct {
		const char *text;
		u64 bytes;
	} good[] = {
		{ "4", 4096 }, { "512b", 512 }, { "8S", 4096 }, { "64K", 65536 },
		{ "1.5m", 3 << 19 }, { "2 GiB", 2ULL << 30 }, { "3TB", 3ULL << 40 },
		{ "1p", 1ULL << 50 }, { "0.25e", 1ULL << 58 }, { "0", 0 },
	};
	static const char *const bad[] = {
		"", "k", "-1k", "1,5m", "1.m", "4x", "4kk", "16e", "0x10",
	};
	unsigned int i;
	u64 bytes;

	for (i = 0; i < ARRAY_SIZE(good); i++)
		expect(parse_size(good[i].text, 'k', &bytes) && bytes == good[i].bytes, "%s",
		       good[i].text);
	for (i = 0; i < ARRAY_SIZE(bad); i++)
		expect(!parse_size(bad[i], 'k', &bytes), "%s", bad[i]);
	expect(!strcmp(SIZE_TEXT(1536), "1.5K") && !strcmp(SIZE_TEXT((1 << 20) - 1), "1.0M") &&
	       !strcmp(SIZE_TEXT(U64_MAX), "16E"), "%s", SIZE_TEXT(U64_MAX));
}

const struct test config_tests[] = {
	TEST(files_as_people_save_them),
	TEST(faults_name_their_line),
	TEST(a_hook_is_taken_whole),
	TEST(the_template_is_right_when_uncommented),
	TEST(a_record_reads_back),
	TEST(sizes_have_lvm_s_suffixes),
	{}
};

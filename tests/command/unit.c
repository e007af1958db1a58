// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: unit [TEST]
 *
 * Runs a test, or lists them.
 */

#include "unit.h"

int main(int argc, char **argv)
{
	const struct test *const files[] = { config_tests, hook_tests, policy_tests, stream_tests };
	const struct test *test;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(files); i++) {
		for (test = files[i]; test->name; test++) {
			if (argc < 2) {
				puts(test->name);
			} else if (!strcmp(argv[1], test->name)) {
				test->run();
				return 0;
			}
		}
	}
	return argc >= 2;
}

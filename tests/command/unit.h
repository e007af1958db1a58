/* SPDX-License-Identifier: GPL-2.0-only */
#ifndef TESTS_COMMAND_UNIT_H
#define TESTS_COMMAND_UNIT_H

#include <stdlib.h>

#include "basics.h"

struct test {
	const char *name;
	void (*run)(void);
};

#define TEST(function) { #function, function }

/* Each ends with an empty one. */
extern const struct test config_tests[], hook_tests[], policy_tests[], stream_tests[];

#define expect(condition, format, ...) do {						\
	if (!(condition)) {								\
		printf("%s:%d: %s: " format "\n", __FILE__, __LINE__, #condition, ##__VA_ARGS__); \
		exit(1);								\
	}										\
} while (0)

#endif

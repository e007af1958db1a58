# SPDX-License-Identifier: GPL-2.0-only
# Builds the fuzzers, with libFuzzer and the sanitizers. tests/fuzz/run runs them.

top := $(abspath ../..)
out := $(top)/build/fuzz
CLANG ?= clang

include $(top)/tools/shim/shim.mk
include $(top)/tools/check/check.mk

sanitize := -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
cflags := $(shim-cflags) $(check-cflags) -I$(top)/tests/core/lib -Wall -Werror -Wno-gnu \
	$(sanitize) -fsanitize=fuzzer-no-link
objects = $(patsubst %.c,$(out)/objects/%.o,$(1))

pools := $(thresher-core) $(shim-sources) $(check-sources) \
	$(addprefix tests/offline/lib/,ending.c specimen.c) \
	$(addprefix tests/core/lib/,drive.c ramdisk.c rig.c tap.c)
module := $(addprefix dm-thresher,.c -instant.c -message.c -shadow.c -status.c)
over-stubs := $(call objects,$(module) tests/fuzz/kernel.c tests/fuzz/targets.c)
kernel-headers := $(shell sed -n 's|^.include <\(linux/.*\)>|$(out)/empty/\1|p' \
	$(addprefix $(top)/,$(module) include/volume.h) | sort -u)

.PHONY: all
all: $(addprefix $(out)/,pool targets stream config)

$(out)/pool: $(call objects,tests/fuzz/pool.c tests/offline/lib/judge.c $(pools))
$(out)/targets: $(over-stubs) $(call objects,tests/fuzz/live.c $(pools))
$(out)/stream: $(call objects,tests/fuzz/stream.c $(addprefix tools/thresher/,stream.c text.c))
$(out)/config: $(call objects,tests/fuzz/config.c \
	$(addprefix tools/thresher/,config.c keyfile.c policy.c text.c))

$(addprefix $(out)/,pool targets stream config):
	$(CLANG) $(sanitize) -fsanitize=fuzzer $(ldflags) -o $@ $^ $(shim-libs) -lzstd -linih

# The I/O paths are left out. No table or message leads there, and a call would crash.
$(out)/targets: ldflags := -no-pie -Wl,--unresolved-symbols=ignore-all
$(over-stubs): cflags += -I$(out)/empty -include $(top)/tests/fuzz/kernel.h -Wno-format
$(over-stubs): | $(kernel-headers)

$(kernel-headers):
	@mkdir -p $(@D)
	touch $@

# Following the comparisons in their inner loops takes most of the time, and finds nothing.
$(call objects,$(filter-out %setting.c %rank.c,$(pools))): cflags += -fno-sanitize-coverage=trace-cmp

$(out)/objects/%.o: $(top)/%.c Makefile
	@mkdir -p $(@D)
	$(CLANG) $(cflags) -MMD -MP -c -o $@ $<

-include $(shell find $(out)/objects -name '*.d' 2>/dev/null)

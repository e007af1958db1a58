# SPDX-License-Identifier: GPL-2.0-only
# How to build programs over the core and lib/. Set top first.

out ?= $(top)/build/core

include $(top)/tools/shim/shim.mk

cflags := $(shim-cflags) -I$(top)/tests/core/lib -I$(top)/tools/check -g -Wall -Wextra -Werror \
	-Wno-unused-parameter -Wno-sign-compare -Wno-missing-field-initializers
flags-fast := -O2
flags-checked := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all

sources = $(patsubst $(top)/%,%,$(wildcard $(top)/$(1)/*.c))
objects = $(patsubst %.c,$(out)/$(1)/objects/%.o,$(2))
common := $(thresher-core) $(shim-sources) $(call sources,tests/core/lib)

define variant
$(out)/$(1)/objects/%.o: $(top)/%.c $(top)/tests/core/build.mk
	@mkdir -p $$(@D)
	$(CC) $(cflags) $(flags-$(1)) -MMD -MP -c -o $$@ $$<
endef
$(eval $(call variant,fast))
$(eval $(call variant,checked))

# $(call program,VARIANT,NAME,SOURCES)
define program
$(out)/$(1)/$(2): $(call objects,$(1),$(3) $(common))
	$(CC) $(flags-$(1)) -o $$@ $$^ $(shim-libs)
endef

-include $(shell find $(out)/fast $(out)/checked -name '*.d' 2>/dev/null)

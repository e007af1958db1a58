# SPDX-License-Identifier: GPL-2.0-only
# Builds the command as build/bin/thresher, and installs it with all that it needs.

top := ../..
include $(top)/tools/shim/shim.mk
include $(top)/tools/check/check.mk

BUILD ?= $(top)/build
PKG_CONFIG ?= pkg-config
CFLAGS ?= -O2 -g

version := $(shell sed -n 's/^PACKAGE_VERSION="\(.*\)"/\1/p' $(top)/dkms.conf)
libraries := devmapper libudev blkid mount smartcols json-c inih libzstd libxxhash liblz4
sources := $(wildcard *.c)
offline := $(thresher-core) $(shim-sources) $(check-sources)
objects := $(sources:%.c=$(BUILD)/thresher/%.o) $(offline:%.c=$(BUILD)/thresher/offline/%.o)
flags := $(shim-cflags) $(check-cflags) -Wall -Wextra -Wno-unused-parameter -Wno-sign-compare \
	-Wno-missing-field-initializers

# Renamed into place, since a guest may be running the old one.
$(BUILD)/bin/thresher: $(objects)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@.new $^ $(shell $(PKG_CONFIG) --libs $(libraries))
	mv $@.new $@

$(BUILD)/thresher/%.o: %.c Makefile | libraries
	@mkdir -p $(@D)
	$(CC) $(flags) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/thresher/offline/%.o: $(top)/%.c Makefile | libraries
	@mkdir -p $(@D)
	$(CC) $(flags) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/thresher/main.o: flags += -DVERSION='"$(version)"'
$(BUILD)/thresher/main.o: $(top)/dkms.conf

.PHONY: libraries
libraries:
	@$(PKG_CONFIG) --print-errors --exists $(libraries) || \
		{ echo "On Debian, tests/install-deps tools installs what is missing." >&2; exit 1; }

-include $(objects:.o=.d)

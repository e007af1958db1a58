# SPDX-License-Identifier: GPL-2.0-only
# Tests of check, repair, dump and export.
#
#   make check   all of them, in about a minute
#   make soak    repairs of many more pools; SEED=N picks other histories

top := $(abspath ../..)
out := $(top)/build/offline
SEED ?= 1001
ROUNDS ?= 40

.DEFAULT_GOAL := all
include $(top)/tests/core/build.mk

shared := $(call sources,tests/offline/lib) $(filter-out $(common),$(call sources,tools/check))
tally := $(top)/tests/core/tally

.PHONY: all check soak command
all: $(addprefix $(out)/fast/,check repair) command

command:
	@mkdir -p $(top)/build
	@flock $(top)/build/programs.lock $(MAKE) -s -C $(top)/tools/thresher

check: all
	@$(tally) $(out)/fast/check $(out)/fast/repair ./commands

soak: $(addprefix $(out)/,fast/repair checked/repair checked/check)
	@$(tally) 'env SEED=$(SEED) ROUNDS=$(ROUNDS) $(out)/fast/repair' \
		'env SEED=$(SEED)0 ROUNDS=2 $(out)/checked/repair' $(out)/checked/check

$(foreach variant,fast checked,$(foreach name,check repair,\
	$(eval $(call program,$(variant),$(name),tests/offline/$(name).c $(shared)))))

$(eval $(call program,fast,images,tests/offline/images.c $(shared)))

# SPDX-License-Identifier: GPL-2.0-only
# Tests of the core in user space.
#
#   make check     all of them, in a few minutes
#   make soak      a million crash states, and the mutants; SEED=N picks other histories
#   make mutants   take each ordering step out of the core, and see a test fail

top := $(abspath ../..)
SEED ?= 1000001

.DEFAULT_GOAL := all
include build.mk
include $(top)/tools/check/check.mk

sim-sources := $(call sources,tests/core/sim) $(check-sources)

.PHONY: all check soak mutants
all: $(addprefix $(out)/,checked/shim checked/index checked/sim \
	fast/brim fast/checkpoint fast/limits fast/pace fast/room fast/scale fast/seals fast/sim)

checked-cases := small wide full large relapses races faults quiet-disk two-superblocks \
	one-superblock redirect-in-doubt across-restore under-cleaner unreadable-redirect \
	first-redirect restore-in-doubt half-evacuated

# The sanitizers see a part, and the optimised build does the bulk.
check: all
	@./tally '$(out)/checked/shim' '$(out)/checked/index' '$(out)/fast/scale' \
		'$(out)/fast/brim' '$(out)/fast/limits' '$(out)/fast/seals' \
		'$(out)/fast/pace' '$(out)/fast/room' '$(out)/fast/checkpoint' \
		'$(out)/checked/sim --seed 500001 --states 4000 $(checked-cases)' \
		'$(out)/checked/sim --seed 500005 holes outages' \
		'$(out)/fast/sim --states 100000' './mutate $(top) $(out) none'

soak: all
	@./tally '$(out)/fast/sim --seed $(SEED) --states 1000000' \
		'$(out)/checked/sim --seed $(SEED)0 --states 30000' './mutate $(top) $(out)'

mutants:
	@./mutate $(top) $(out)

$(eval $(call program,checked,shim,tests/core/shim.c))
$(eval $(call program,checked,index,tests/core/index.c))
$(eval $(call program,checked,sim,$(sim-sources)))
$(eval $(call program,fast,brim,tests/core/brim.c $(check-sources)))
$(eval $(call program,fast,checkpoint,tests/core/checkpoint.c))
$(eval $(call program,fast,limits,tests/core/limits.c))
$(eval $(call program,fast,pace,tests/core/pace.c))
$(eval $(call program,fast,scale,tests/core/scale.c))
$(eval $(call program,fast,seals,tests/core/seals.c))
$(eval $(call program,fast,sim,$(sim-sources)))

$(out)/fast/room: $(call objects,fast,tests/core/room.c $(common))
	$(CC) $(flags-fast) -Wl,--wrap=thr_index_find,--wrap=thr_segment_list -o $@ $^ $(shim-libs)

# The simulator with a changed copy of one source file in place of the original.
$(out)/mutants/%/sim: $(out)/fast/sim
	$(CC) $(cflags) -w -include backend.h $(flags-fast) -o $@ $(@D)/*.c \
		$(call objects,fast,$(sim-sources) \
			$(filter-out $(notdir $(wildcard $(@D)/*.c)),$(common))) $(shim-libs)

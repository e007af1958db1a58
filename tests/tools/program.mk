# SPDX-License-Identifier: GPL-2.0-only
# Builds $(PROGRAM) from the C files of the including folder and tests/tools/lib.

BIN := ../../build/bin
LIB := ../tools/lib
SOURCES := $(wildcard *.c $(LIB)/*.c)

CFLAGS ?= -O2 -g

# Static, because a guest under emulation is slow to link at run time.
$(BIN)/$(PROGRAM): $(SOURCES) $(wildcard *.h $(LIB)/*.h)
	mkdir -p $(BIN)
	$(CC) -std=gnu11 -D_GNU_SOURCE -Wall -Wextra -Werror $(CFLAGS) -I$(LIB) \
		-static -pthread -o $@.new $(SOURCES)
	mv $@.new $@

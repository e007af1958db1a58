# SPDX-License-Identifier: GPL-2.0-only

PROGRAM := powercut
include ../tools/program.mk

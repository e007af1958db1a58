# SPDX-License-Identifier: GPL-2.0-only

PROGRAM := drive
include ../tools/program.mk

# SPDX-License-Identifier: GPL-2.0-only

PROGRAM := model
include ../tools/program.mk

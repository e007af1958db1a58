# SPDX-License-Identifier: GPL-2.0-only
# Takes the pool's flush out of dm-thresher-journal.c, and leaves its function in use.
/^int thr_journal_commit\(/,/^}/s/\<flush_written\(pool\)/false ? & : 0/

# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The offline subcommands on pools that the module wrote, and the reverse.

. tests/guest/fixture.sh

test_check_refuses_a_pool_in_use() {
	set_up 2M 8M
	tell snapshot
	drive write vol 2 0 256
	assert_fails "is in use" thresher check "$pool"
	assert_fails "is in use" thresher check "$(backing_file "$pool")"
	dmsetup remove vol
	thresher check --quick "$pool"
	thresher check "$pool" --master "$master"
	assert_eq "$(cost written "$pool $master" thresher check "$pool" --master "$master")" 0
}

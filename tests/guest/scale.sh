# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Ten thousand snapshots at the price of ten.
# timeout: 900
# kernels: none

. tests/guest/fixture.sh

# history FIRST LAST: each snapshot sN is followed by one write, with stamp N + 1.
history() {
	awk -v first="$1" -v last="$2" 'BEGIN {
		for (n = first; n <= last; n++) {
			print "message vol snapshot name s" n " rank " 1 + !(n % 24) + !(n % 168)
			print "write vol " n + 1 " " n * 37 % 4096 * 8 " 8"
		}
	}' | drive
}

# What 512 first writes move, in the part of the volume that history leaves alone.
first_writes() {
	tell snapshot >/dev/null
	tell settle
	cost moved "$master $pool" drive write vol "$1" $((16 * MIB)) 8 16 512
}

count_listed() {
	local from=0 page total=0

	while page=$(message vol list $from) && [[ $page ]]; do
		total=$((total + $(grep -c ^id= <<<"$page")))
		from=${page##*id=}
		from=$((${from%% *} + 1))
	done
	echo $total
}

test_ten_thousand_snapshots() {
	local oldest few

	set_up 20M 256M
	oldest=$(history 1 1)
	history 2 10 >/dev/null
	few=$(first_writes 2)
	history 11 10000 >/dev/null
	assert_le "$(first_writes 3)" $((few * 105 / 100)) "moved by first writes"
	assert_le "$(printf 'message vol snapshot%.0s\n' {1..100} |
		cost flushes "$master $pool" drive)" 300 "flushes of 100 snapshots"
	assert_eq "$(count_listed)" 10102 "listed"

	dmsetup remove vol
	assert_le "$(cost read "$master $pool" activate)" $((8 * MIB)) "read by activation"
	# Its record has to be read to learn its length, but nothing after that.
	listed "$oldest" sectors
	assert_eq "$(cost read "$master $pool" open_shadow shadow vol "$oldest")" 0 \
		"read by opening"
	assert_le "$(cost moved "$master $pool" drive check shadow 1)" $((20 * MIB * 105 / 100)) \
		"moved by reading the oldest"

	# New snapshots are still taken amid the deletions.
	awk 'BEGIN {
		for (n = 2; n <= 4001; n++) {
			print "message vol delete s" n
			if (n % 1000 == 0)
				print "message vol snapshot"
		}
	}' | drive >/dev/null
	assert_status vol snapshots 6106
	tell settle
	drive check shadow 1
}

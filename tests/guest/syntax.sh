# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Tables and messages that are malformed or come at the wrong time: each is
# refused with its cause in the kernel log, and with nothing written.
# kernels: 6.1

. tests/guest/fixture.sh

# refuse_each COMMAND...: for each line "CAUSE|ARGUMENT" of the input.
refuse_each() {
	local cause argument

	while IFS='|' read -r cause argument; do
		refused "$cause" "$@" "$argument"
	done
}

test_volume_tables() {
	local table

	master=$(make_disk 2M)
	pool=$(make_disk 8M)
	table="0 4096 thresher $master $pool"
	refuse_each dmsetup create vol --table <<-EOF
		Expected <master>|$table
		Invalid chunk|$table 0
		Invalid chunk|$table 24
		Invalid chunk|$table 4096
		Invalid chunk|$table 4294967304
		Invalid chunk|$table 8k
		Invalid number|$table 8 3 mode row
		Too many|$table 8 1 mode row
		incomplete|$table 8 1 mode
		Invalid mode|$table 8 2 mode fast
		Unknown|$table 8 1 writable
		given twice|$table 8 2 pool_dev $pool
		Cannot open a pool device|$table 8 2 pool_dev /dev/absent
		Cannot open the master|0 4096 thresher /dev/absent $pool 8
		cannot be a pool device|0 4096 thresher $pool $pool 8
	EOF
	refused "read-only" dmsetup create vol --readonly --table "$table 8"
	refused "must appear alone" dmsetup create --concise \
		"vol,,,,$table 8,4096 8 linear $master 0"
}

test_shadow_tables() {
	local table="0 4096 thresher-shadow $VOLUME"

	set_up
	tell snapshot name daily
	open_writable first daily
	tell settle
	refuse_each dmsetup create shadow --table <<-EOF
		Expected <volume>|$table
		no such snapshot: weekly|$table weekly
		no such snapshot: 99|$table 99
		Unknown feature|$table daily 1 fast
		Invalid number|$table daily writable
		open for writing|$table daily 1 writable
		4096 sectors|0 4104 thresher-shadow $VOLUME daily
		not a thresher volume|0 4096 thresher-shadow $master daily
		not a thresher volume|0 4096 thresher-shadow /dev/mapper/first daily
		Cannot open the volume|0 4096 thresher-shadow /dev/absent daily
	EOF
}

test_messages() {
	local list

	set_up
	tell snapshot name daily
	tell settle
	list=$(tell list)
	refuse_each tell <<-EOF
		unknown message|snap
		invalid rank|snapshot rank 0
		invalid rank|snapshot rank 9
		incomplete|snapshot name
		repeated|snapshot rank 1 rank 2
		is taken|snapshot name daily
		invalid name|snapshot name 123
		invalid name|snapshot name -a
		invalid name|snapshot name a/b
		invalid name|snapshot name $(printf 'a%063d' 0)
		usage: delete|delete
		no such snapshot|delete weekly
		no such snapshot|delete 18446744073709551617
		invalid rank|rank daily 9
		no such snapshot|hold 0
		no such snapshot|usage daily weekly
		no such snapshot|changes daily weekly
		no such snapshot|restore weekly
		invalid sector|changes daily daily -1
		invalid id|list x
		usage: drain|drain now
		usage: evacuate|evacuate
		repeated|snapshot lazy rank 2
		invalid rank|rank daily 0
		cold_ranks|set cold_ranks 1,9
		has not failed|abandon
		unknown setting|set speed 1
		must be one of|set on_full panic
		from 0 to 100|set low_water 101
	EOF
	assert_eq "$(tell list)" "$list"
	tell snapshot name "$(printf 'a%062d' 0)"
}

test_messages_while_suspended() {
	set_up
	tell snapshot name daily
	dmsetup suspend vol
	refused "suspended" tell snapshot freeze
	refused "suspended" tell restore daily
	dmsetup resume vol
	assert_status vol snapshots 1
}

# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# A real database under pgbench, with snapshots taken meanwhile.
# timeout: 900
# kernels: none

. tests/guest/fixture.sh

readonly SNAPSHOTS=6

# pg PROGRAM ARG...
pg() {
	local bin=(/usr/lib/postgresql/*/bin)

	setpriv --reuid nobody --regid nogroup --clear-groups \
		env PGHOST=/tmp PGUSER=test PGDATABASE=postgres "${bin[-1]}/$1" "${@:2}"
}

# start MOUNT_POINT
start() {
	pg pg_ctl start --silent --timeout 300 -D "$T/$1/db" -l "$T/$1/db/log" \
		-o "-c listen_addresses= -k /tmp" \
		-o "-c shared_buffers=16MB -c jit=off -c autovacuum=off"
}

# stop MOUNT_POINT
stop() {
	pg pg_ctl stop --silent --mode immediate -D "$T/$1/db"
	umount "$1"
}

query() {
	pg psql --no-psqlrc --tuples-only --no-align --command "$1"
}

# In the server, since starting a client again and again would starve pgbench.
await_transactions() {
	query "set statement_timeout = '120s'; do \$\$ begin
		while (select count(*) from pgbench_history) < $1 loop
			perform pg_sleep(0.5);
		end loop; end \$\$" >/dev/null
}

# Each transaction adds one amount to three balances and to the history.
verify_snapshot() {
	local sums

	open_writable writable "$1"
	mount_at old /dev/mapper/writable
	rm old/db/postmaster.pid
	start old
	grep -q 'automatic recovery in progress' old/db/log
	IFS='|' read -ra sums < <(query 'select count(*), sum(delta),
		(select sum(abalance) from pgbench_accounts),
		(select sum(tbalance) from pgbench_tellers),
		(select sum(bbalance) from pgbench_branches) from pgbench_history')
	assert_eq "${sums[*]:2}" "${sums[1]} ${sums[1]} ${sums[1]}" "the balances"
	assert_ge "${sums[0]}" "$2" "transactions in snapshot $1"
	stop old
	dmsetup remove writable
}

test_every_snapshot_recovers_and_its_balances_add_up() {
	local modes=(cow row auto) round id count whole lazy
	local -A committed

	master=$(make_disk 160M)
	pool=$(make_disk 256M)
	activate
	tell set diff_window $SNAPSHOTS
	mkfs.ext4 -q -b 4096 $VOLUME
	mount_at mnt $VOLUME
	install -d -o nobody mnt/db
	pg initdb --no-sync --auth trust --no-locale --wal-segsize 1 -U test \
		-D "$T/mnt/db" >/dev/null
	start mnt
	pg pgbench --initialize --quiet 2>/dev/null
	sync -f mnt

	pg pgbench --no-vacuum --client 3 --time 900 >/dev/null 2>&1 &
	for ((round = 1; round <= SNAPSHOTS; round++)); do
		volume_table "$master" "$pool" 8 mode "${modes[round % 3]}" | dmsetup load vol
		dmsetup resume --nolockfs vol
		# Or hardly anything but the log would reach the disk in so short a run.
		query checkpoint >/dev/null
		await_transactions $((${committed[${id-0}]-0} + 100))
		count=$(query 'select count(*) from pgbench_history')
		id=$(tell snapshot lazy)
		committed[$id]=$count
	done
	stop mnt
	tell settle
	whole=$(status used_sectors)
	lazy=$(status rank0_sectors)
	tell set diff_window 0
	tell settle
	assert_le "$(status used_sectors)" "$whole" "used with diffs"
	assert_le "$(status rank0_sectors)" $((lazy / 2)) "outside the checkpoint, of $lazy"
	for id in "${!committed[@]}"; do
		verify_snapshot "$id" "${committed[$id]}"
	done
}

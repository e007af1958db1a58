# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# PostgreSQL, for bench/database on the host and for the experiments in the guest.

# pg FOLDER PROGRAM ARG...: as the owner of the folder, which also has the socket.
pg() {
	local bin=(/usr/lib/postgresql/*/bin) become=()

	((EUID)) || become=(setpriv --reuid "$(stat -c %u "$1")" --regid nogroup --clear-groups)
	(cd "$1" && "${become[@]}" env PGHOST="$1" PGDATA="$1/data" PGUSER=bench \
		PGDATABASE=postgres "${bin[-1]}/$2" "${@:3}")
}

# start_server FOLDER: with so little WAL that a short run has checkpoints.
start_server() {
	pg "$1" pg_ctl start --silent --timeout 300 --log "$1/log" -o "-c listen_addresses= -k $1 \
		-c shared_buffers=32MB -c min_wal_size=16MB -c max_wal_size=16MB -c jit=off \
		-c autovacuum=off"
}

start_database() {
	dd if=/dev/vdc of="$VOLUME" bs=4M iflag=direct oflag=direct conv=fsync status=none
	mount "$VOLUME" /mnt
	start_server /mnt/db
	# The first seconds go to filling caches, the emulator's among them.
	run_pgbench 2
}

# Print the ticks that the processors were idle, those in user space, and all.
ticks() {
	awk '{ print $5 + $6, $2 + $3, $2 + $3 + $4 + $5 + $6 + $7 + $8; exit }' /proc/stat
}

# run_pgbench SECONDS: leaves the words for record() in $rate and $cost, the count
# in $transactions, and the counter before in $before. user_percent is what a stack
# leaves of the processors for PostgreSQL, and does not move with the host's speed.
# shellcheck disable=SC2034 # for the experiments
run_pgbench() {
	local report start end

	read -ra start <<<"$(counters) $(ticks)"
	report=$(pg /mnt/db pgbench --no-vacuum --client 4 --protocol prepared --time "$1")
	read -ra end <<<"$(counters) $(ticks)"
	[[ $report =~ processed:\ ([0-9]+).*tps\ =\ ([0-9.]+) ]]
	transactions=${BASH_REMATCH[1]} rate=rate=${BASH_REMATCH[2]} before=${start[0]}
	cost=("kib_each=$((end[0] - start[0]))/$transactions"
		"flushes_each=$((end[1] - start[1]))/$transactions"
		"requests_each=$((end[2] - start[2]))/$transactions"
		"idle_percent=$((100 * (end[3] - start[3])))/$((end[5] - start[5]))"
		"user_percent=$((100 * (end[4] - start[4])))/$((end[5] - start[5]))")
}

stop_database() {
	pg /mnt/db pg_ctl stop --silent --mode immediate
	umount /mnt
}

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

# run_pgbench SECONDS: leaves the word for record() in $rate.
run_pgbench() {
	[[ $(pg /mnt/db pgbench --no-vacuum --client 4 --protocol prepared --time "$1") =~ \
		tps\ =\ ([0-9.]+) ]]
	# shellcheck disable=SC2034 # for the experiments
	rate=rate=${BASH_REMATCH[1]}
}

stop_database() {
	pg /mnt/db pg_ctl stop --silent --mode immediate
	umount /mnt
}

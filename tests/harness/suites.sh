# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Runs suites side by side, for tests/run and tests/soak. The caller defines
# suite(), which takes a name and prints TAP.

# choose_suites ALL [NAME...]: leaves the names, by default all, in ${suites[@]}.
choose_suites() {
	local name

	[[ ${2-} != @(-h|--help) ]] || { usage; exit; }
	suites=("${@:2}")
	((${#suites[@]})) || read -ra suites <<<"$1"
	for name in "${suites[@]}"; do
		[[ " $1 " == *" $name "* ]] || die "no suite '$name'; see --help"
	done
}

count_passed() {
	grep -ah '^ok ' "$@" | grep -acv '# SKIP'
}

# run_suite NAME LOG: one that dies or tests nothing gets a failure of its own.
run_suite() {
	local log=$2 start=$SECONDS status problem=

	suite "$1" </dev/null 2>&1 | tee "$log" | sed -u "s/^/$1: /"
	status=${PIPESTATUS[0]}
	if ! grep -aq '^not ok ' "$log"; then
		(($(count_passed "$log"))) || problem="ran no test"
		((status == 0)) || problem="ended with status $status"
	fi
	[[ -z $problem ]] || echo "not ok - the suite $problem" | tee -a "$log" | sed "s/^/$1: /"
	echo "$1: took $((SECONDS - start)) s"
}

# run_suites FOLDER: the chosen ones, with their logs in that folder.
run_suites() {
	local name logs=() failed

	mkdir -p "$1"
	for name in "${suites[@]}"; do
		((${#logs[@]} < ${JOBS:-$(nproc) + 1})) || wait -n
		logs+=("$1/$name.log")
		# A background job ignores the terminal's interrupt unless it asks for it.
		(trap - INT; run_suite "$name" "${logs[-1]}") &
	done
	wait

	echo
	grep -aH '^not ok ' "${logs[@]}"
	failed=$(cat "${logs[@]}" | grep -ac '^not ok ')
	echo "$(count_passed "${logs[@]}") passed, $failed failed"
	((failed == 0))
}

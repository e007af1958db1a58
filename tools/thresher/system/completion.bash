# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Completion of thresher(8). Commands, options and operands are read from its help.

# _thresher_offer WORD...: those that start with $cur.
_thresher_offer() {
	local word

	for word; do
		[[ $word != "$cur"* ]] || COMPREPLY+=("$word")
	done
}

_thresher_offer_output() {
	local lines

	read -rd '' -a lines < <("$@" 2>/dev/null)
	_thresher_offer "${lines[@]}"
}

_thresher_offer_settings() {
	local settings

	case $cur in
	mode=*) _thresher_offer mode={cow,row,auto} ;;
	on_full=*) _thresher_offer on_full={evict,queue,error} ;;
	on_failure=*) _thresher_offer on_failure={continue,error} ;;
	evict_overlays=*) _thresher_offer evict_overlays={on,off} ;;
	cleaner=*) _thresher_offer cleaner={idle,on,off} ;;
	seal=*) _thresher_offer seal={on,off} ;;
	discard=*) _thresher_offer discard={ignore,passdown} ;;
	*)
		mapfile -t settings < <("$program" set "$1" 2>/dev/null)
		_thresher_offer "${settings[@]/=*/=}"
		compopt -o nospace 2>/dev/null
		;;
	esac
}

# _thresher_offer_kind KIND [VOLUME]: KIND is a word of the help.
_thresher_offer_kind() {
	case $1 in
	*'|DIR'*) if [[ $cur == [./]* ]]; then _filedir -d; else _thresher_offer_kind NAME@SNAP; fi ;;
	NAME@*) _thresher_offer_output "$program" list --noheadings -o snapshot ;;
	NAME*) _thresher_offer_output "$program" status --noheadings -o name ;;
	KEY=*) _thresher_offer_settings "$2" ;;
	MODE) _thresher_offer cow row auto ;;
	RANK) _thresher_offer {1..8} ;;
	DIR) _filedir -d ;;
	MASTER | POOL* | DEVICE | FILE*)
		[[ $cur || $1 == FILE* ]] || cur=/dev/
		_filedir
		;;
	esac
}

_thresher_commands() {
	"$program" --help | sed -n 's/^  \([a-z-]*\)  *[a-z].*/\1/p'
}

# Needs $help. Prints what the value of an option is called, if it takes one.
_thresher_value_of() {
	local pattern=" $1(, --[a-z-]+)? ([A-Z@]+) "

	[[ $1 == -* && ${help#*$'\n'Options:} =~ $pattern ]] && echo "${BASH_REMATCH[2]}"
}

_thresher_offer_operand() {
	local kinds operands=() i kind

	for ((i = 2; i < cword; i++)); do
		if [[ ${words[i]} != -* ]]; then
			operands+=("${words[i]}")
		elif _thresher_value_of "${words[i]}" >/dev/null; then
			i=$((i + 1))
		fi
	done
	read -ra kinds < <(head -n 1 <<<"$help" | sed 's/\[OPTION...]//; s/[][]//g' | cut -d ' ' -f 4-)
	kind=${kinds[${#operands[@]}]-}
	[[ $kind || ${kinds[*]: -1} != *... ]] || kind=${kinds[-1]}
	[[ ${words[1]} == create && $kind == NAME ]] || _thresher_offer_kind "$kind" "${operands[0]-}"
}

_thresher() {
	local cur prev words cword program=$1 help kind typed

	_init_completion -n @:= || return
	if ((cword == 1)) || [[ ${words[1]} == help ]]; then
		_thresher_offer_output _thresher_commands
		return
	fi
	help=$("$program" help "${words[1]}" 2>/dev/null) || return

	if kind=$(_thresher_value_of "$prev"); then
		_thresher_offer_kind "$kind"
	elif [[ $cur == -* ]]; then
		_thresher_offer_output grep -oP '^ +(-., )?\K--[a-z-]+' <<<"$help"
		_thresher_offer --help
	else
		_thresher_offer_operand
	fi

	# Bash replaces only what follows the last of its word breaks, and an @ itself too.
	typed=${cur%"${cur##*["${COMP_WORDBREAKS//[^@:=]/} "]}"}
	typed=${typed%@}
	COMPREPLY=("${COMPREPLY[@]#"$typed"}")
}

complete -F _thresher thresher

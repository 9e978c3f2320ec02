# Completion for bash. Commands and options come from the program's own help.
# shellcheck shell=bash

_mendfs_words() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

_mendfs_mount_options() {
    local options given=${cur%"${cur##*,}"}

    options=$("$1" mount --help | sed -n 's/^  -o \(ro,\)\?\([a-z_]*=\?\).*/\2/p')
    mapfile -t COMPREPLY < <(compgen -P "$given" -W "$options" -- "${cur##*,}")
    [[ ${COMPREPLY[0]-} != *= ]] || compopt -o nospace
}

_mendfs() {
    local cur prev words cword split
    _init_completion -s || return
    local program=${words[0]/#\~/$HOME} command=${words[1]} inherit=
    [[ $command != policy ]] || inherit=inherit

    if ((cword == 1)) || [[ $command == help ]]; then
        _mendfs_words "$("$program" --help | sed -n '/^Example/q; s/^  \([a-z]\+\) .*/\1/p')
                       help --help --version"
        return
    fi
    if ((cword == 2)) && [[ $command == snapshot && $cur != -* ]]; then
        _mendfs_words "create list diff rollback delete prune"
        return
    fi
    if ((cword == 2)) && [[ $command == key && $cur != -* ]]; then
        _mendfs_words "add remove list"
        return
    fi
    case $prev in
    --minimi[sz]e) _mendfs_words "disk link cross-rack" ;;
    --media) _mendfs_words "disk flash" ;;
    --compress) _mendfs_words "none zstd $inherit" ;;
    --method) _mendfs_words "decode array cooperative twin" ;;
    --code)
        _mendfs_words "auto mirror raid5 raid6 raidz1 raidz2 raidz3 $inherit
            rs rdp evenodd star xcode clay less miser hadamard mbcr twin rack"
        compopt -o nospace
        ;;
    --slot) _mendfs_words "0 1 2 3 4 5 6 7" ;;
    --keep)
        _mendfs_words "last= hourly= daily= weekly= monthly= yearly="
        compopt -o nospace
        ;;
    --listen | --peer | --name | --from | --to | --size | --spare-space | --nodes | --tolerate | --racks | --lost | --want | --per-host | --*-rate) ;;
    -o) _mendfs_mount_options "$program" ;;
    *)
        if [[ $cur == -* && $split != true ]]; then
            _mendfs_words "$("$program" "$command" --help 2>/dev/null | sed '/^Example/q' |
                grep -oE -- '(^|[ [])--?[a-z][a-z-]*' | tr -d ' [' | sort -u) --help"
        else
            [[ $command != serve ]] || cur=${cur#*=}
            _filedir
        fi
        ;;
    esac
}

complete -F _mendfs mendfs

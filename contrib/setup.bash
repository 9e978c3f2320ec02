# Installing and building, for contrib/demo, contrib/check and .ci/run. Source it from the top of
# the tree.

is_installed() {
    [[ $(dpkg-query --show --showformat='${db:Status-Status} ' "$1" 2>/dev/null) =~ (^| )installed ]]
}

# install_packages PURPOSE...: installs what contrib/packages lists for them, if it is missing.
install_packages() {
    local line package missing=() as_root=()

    if ! command -v apt-get >/dev/null; then
        echo "There is no apt-get here, so nothing is installed: see contrib/packages." >&2
        return
    fi
    while read -ra line; do
        [[ " $* " == *" ${line[0]:-#} "* ]] || continue
        for package in "${line[@]:1}"; do
            is_installed "$package" || missing+=("$package")
        done
    done <contrib/packages
    ((${#missing[@]})) || return 0

    echo "Installing ${missing[*]}"
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "There is no sudo here. As root, run: apt-get install ${missing[*]}" >&2
            return 1
        fi
        as_root=(sudo)
    fi

    # Debian would start a file server on every address. The tests start their own, on loopback.
    if [[ " ${missing[*]} " == *" samba "* ]] && command -v systemctl >/dev/null; then
        echo "Masking Samba's services. To use them: systemctl unmask smbd nmbd samba-ad-dc"
        "${as_root[@]}" systemctl mask --quiet smbd nmbd samba-ad-dc
    fi
    "${as_root[@]}" apt-get update --quiet || echo "Trying the package lists as they are." >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install --quiet --yes --no-install-recommends "${missing[@]}"
}

# configure DIRECTORY [MESON OPTION]...
configure() {
    if [[ ! -f $1/build.ninja ]]; then
        meson setup "$@"
    elif (($# > 1)); then
        meson configure "$@"
    fi
}

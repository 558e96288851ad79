# Collects the system packages that a command lacks, then installs them in one go.
# shellcheck shell=bash

missing_packages=()
package_lists_are_fresh=false

# need PACKAGE TEST...: the Debian package is wanted unless the test succeeds.
need() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 || missing_packages+=("$package")
}

can_install_packages() { has apt-get && can_be_root; }

refresh_package_lists() {
    if ! $package_lists_are_fresh; then
        say "Updating the package lists"
        # One broken third-party source should not stop us from using the others.
        as_root apt-get update -qq >&2 || say "Some package lists could not be updated"
        package_lists_are_fresh=true
    fi
}

install_missing_packages() {
    ((${#missing_packages[@]})) || return 0
    can_install_packages ||
        die "install these first (as Debian names them): ${missing_packages[*]}"
    say "Installing missing packages: ${missing_packages[*]}"
    refresh_package_lists
    as_root scripts/apt-install "${missing_packages[@]}" >&2
    missing_packages=()
    hash -r
}

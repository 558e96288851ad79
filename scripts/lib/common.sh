# Sourced first by every script: moves to the top of the checkout and loads the rest.
# shellcheck shell=bash

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

has() { command -v "$1" >/dev/null; }

can_be_root() { ((EUID == 0)) || has sudo; }

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Runs a command, as root only if the directory (or its nearest existing parent) requires it.
with_access_to() {
    local directory=$1
    shift
    while [[ ! -e $directory ]]; do directory=$(dirname "$directory"); done
    if [[ -w $directory ]]; then
        "$@"
    else
        can_be_root || die "cannot write to $directory: run this as root"
        as_root "$@"
    fi
}

source scripts/lib/packages.sh
source scripts/lib/postgres.sh
source scripts/lib/rust.sh
source scripts/lib/python.sh

# Works out an apt command that leaves installed servers as they are. It needs no root.
# shellcheck shell=bash

installed_version() { LC_ALL=C apt-cache policy "$1" | sed -nE 's/^ *Installed: ([^(].*)/\1/p'; }

offered_versions() { apt-cache madison "$1" | cut -d'|' -f2 | tr -d ' '; }

apt_offers() { offered_versions "$1" | grep -Fx "$2" >/dev/null; }

server_upgrade_in() { grep -E '^Inst (postgresql-[0-9]+|pgbouncer) \[' <<<"$1"; }

# An extension's newest build may need a newer server, where an older build does not.
version_for_installed_server() {
    local version plan
    for version in $(offered_versions "$1"); do
        plan=$(LC_ALL=C "${apt_command[@]}" --simulate "$1=$version" 2>/dev/null) || continue
        if ! server_upgrade_in "$plan" >/dev/null; then
            echo "$version"
            return
        fi
    done
}

# Headers are those of the installed server's own release, for as long as apt has them.
with_version() {
    local version=
    if [[ $1 =~ ^postgresql-server-dev-([0-9]+)$ ]]; then
        version=$(installed_version "postgresql-${BASH_REMATCH[1]}")
    elif [[ $1 =~ ^postgresql-([0-9]+-.+|pl.+-[0-9]+)$ ]]; then
        version=$(version_for_installed_server "$1")
    fi
    if [[ -n $version ]] && apt_offers "$1" "$version"; then echo "$1=$version"; else echo "$1"; fi
}

# plan_install PACKAGE...: sets apt_command, and apt_plan to what that command would do.
plan_install() {
    local package upgrade packages=()
    # By default apt also upgrades all else that was built from a package's source: the server.
    apt_command=(apt-get install --yes --no-install-recommends --no-remove
        -o DPkg::Lock::Timeout=300 -o APT::Get::Upgrade-By-Source-Package=false)
    for package; do packages+=("$(with_version "$package")"); done
    apt_command+=("${packages[@]}")

    apt_plan=$(LC_ALL=C "${apt_command[@]}" --simulate) || die "apt cannot install $*: $apt_plan"
    if upgrade=$(server_upgrade_in "$apt_plan"); then
        die "installing $* would upgrade and restart a server ($upgrade)." \
            "When that suits you, run: sudo apt-get install $*"
    fi
}

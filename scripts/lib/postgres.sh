# Chooses the Postgres to work with, and knows where the extension's files go in it.
# shellcheck shell=bash

debian_bindir() { echo "/usr/lib/postgresql/$1/bin"; }

# newest_matching PATTERN: the highest version among paths like /usr/lib/postgresql/15/...
newest_matching() { { compgen -G "$1" || true; } | cut -d/ -f5 | sort -n | tail -n 1; }

major_of() { "$1" --version | sed -E 's/^[^0-9]*([0-9]+).*/\1/'; }

# Sets PG_CONFIG and pg_major: from PG_CONFIG, else the pg_config on PATH, else an installed
# Debian server or its headers, else the version that apt offers. PG_CONFIG may not exist yet.
choose_postgres() {
    if [[ -n ${PG_CONFIG:-} ]]; then
        if has "$PG_CONFIG"; then
            PG_CONFIG=$(realpath --no-symlinks "$(command -v "$PG_CONFIG")")
            pg_major=$(major_of "$PG_CONFIG")
        elif [[ $PG_CONFIG =~ ^/usr/lib/postgresql/([0-9]+)/bin/pg_config$ ]]; then
            pg_major=${BASH_REMATCH[1]}
        else
            die "PG_CONFIG is $PG_CONFIG, which is not a program"
        fi
    else
        choose_default_postgres
    fi
    case $pg_major in
    15 | 16 | 17 | 18) ;;
    *) die "Postgres $pg_major is not supported. Set PG_CONFIG to the pg_config of Postgres" \
        "15, 16, 17 or 18 (apt.postgresql.org has them for Debian and Ubuntu)." ;;
    esac
    export PG_CONFIG
}

choose_default_postgres() {
    pg_major=$(newest_matching "$(debian_bindir '*')/postgres")
    pg_major=${pg_major:-$(newest_matching '/usr/include/postgresql/*/server/postgres.h')}
    # A pg_config that came with the client library alone may not be the server's version.
    if pg_config --version >/dev/null 2>&1 &&
        { [[ -x $(pg_config --bindir)/postgres ]] || ! has apt-get; }; then
        PG_CONFIG=$(pg_config --bindir)/pg_config
        [[ -x $PG_CONFIG ]] || PG_CONFIG=$(command -v pg_config)
        pg_major=$(major_of "$PG_CONFIG")
        return
    fi
    if [[ -z $pg_major ]]; then
        can_install_packages ||
            die "found no pg_config: install Postgres 15 to 18 with its headers, or set PG_CONFIG"
        refresh_package_lists
        pg_major=$(LC_ALL=C apt-cache depends postgresql |
            sed -nE 's/.*Depends: postgresql-([0-9]+)$/\1/p')
        [[ -n $pg_major ]] || die "apt offers no Postgres: install one, and set PG_CONFIG"
    fi
    PG_CONFIG=$(debian_bindir "$pg_major")/pg_config
}

# need_postgres_file PACKAGE OPTION FILE: FILE must be in the directory that pg_config OPTION gives.
need_postgres_file() {
    local package=$1 directory
    directory=$("$PG_CONFIG" "$2" 2>/dev/null) || directory=/nonexistent
    if [[ $PG_CONFIG == /usr/bin/pg_config || $PG_CONFIG == "$(debian_bindir "$pg_major")"/* ]]; then
        need "$package" test -e "$directory/$3"
    elif [[ ! -e $directory/$3 ]]; then
        die "the Postgres of $PG_CONFIG lacks $directory/$3 (on Debian, that is in $package)"
    fi
}

need_postgres_headers() {
    need_postgres_file "postgresql-server-dev-$pg_major" --includedir-server postgres.h
}

need_postgres_server() { need_postgres_file "postgresql-$pg_major" --bindir postgres; }

console_path() { echo "$("$PG_CONFIG" --bindir)/traffic-control"; }

# Debian's directory for Postgres's programs is not on PATH, so there the console gets a link.
console_link() { echo "${DESTDIR:-}/usr/local/bin/traffic-control"; }

console_needs_link() { [[ $("$PG_CONFIG" --bindir) == "$(debian_bindir "$pg_major")" ]]; }

library_directory() { echo "${DESTDIR:-}$("$PG_CONFIG" --pkglibdir)"; }

extension_directory() { echo "${DESTDIR:-}$("$PG_CONFIG" --sharedir)/extension"; }

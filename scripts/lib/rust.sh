# Runs cargo for the console, and for the chosen Postgres, for which choose_postgres comes first.
# shellcheck shell=bash disable=SC2154

# Under sudo, Rust belongs to the user who called it, and so should target/.
builds_as_sudo_user() {
    ((EUID == 0)) && [[ ${SUDO_USER:-root} != root && $(stat -c %U .) == "$SUDO_USER" ]]
}

# Runs a Rust tool as that user, or as ourselves, even if it is not on the present PATH.
rust_tool() {
    # shellcheck disable=SC2016
    local run='PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin; cd "$0" && exec env "$@"'
    local command=("$run" "$PWD" "PGRX_PG_CONFIG_PATH=${PG_CONFIG:-}" "$@")
    if builds_as_sudo_user; then
        sudo --user "$SUDO_USER" --set-home bash --login -c "${command[@]}"
    else
        bash -c "${command[@]}"
    fi
}

has_libclang() {
    [[ -n ${LIBCLANG_PATH:-} ]] ||
        compgen -G '/usr/lib/llvm-*/lib/libclang.so' ||
        compgen -G '/usr/lib*/libclang.so*'
}

need_rust() {
    rust_tool cargo --version >/dev/null 2>&1 || die "found no cargo: install Rust (rustup.rs)"
    need gcc has cc
    need libc6-dev cc -E -include stdio.h -x c /dev/null
    need pkg-config has pkg-config
}

need_build_tools() {
    need_rust
    need libclang-dev has_libclang
    need_postgres_headers
}

# libpq is the system's, or else that of the Postgres that PG_CONFIG names.
need_console_tools() {
    need_rust
    need libpq-dev has_libpq
}

has_libpq() { pkg-config libpq || [[ -e $("${PG_CONFIG:-pg_config}" --libdir)/libpq.so ]]; }

# install_rust_component COMPONENT SUBCOMMAND
install_rust_component() {
    if ! rust_tool cargo "$2" --version >/dev/null 2>&1; then
        say "Installing the missing Rust component $1"
        rust_tool rustup component add "$1" || die "install the Rust component $1 first"
    fi
}

# cargo_for_postgres SUBCOMMAND ARGUMENTS...
# One profile and directory for building and linting, so that the bindings are generated once.
cargo_for_postgres() {
    rust_tool cargo "$1" --release --locked --no-default-features --features "pg$pg_major" \
        --target-dir "target/pg$pg_major" "${@:2}"
}

build_library() {
    # pgrx formats the bindings that it generates.
    install_rust_component rustfmt fmt
    say "Building for Postgres $pg_major ($PG_CONFIG)"
    cargo_for_postgres build
}

# cargo_for_console SUBCOMMAND ARGUMENTS...
cargo_for_console() {
    rust_tool cargo "$1" --release --locked --manifest-path console/Cargo.toml \
        --target-dir target/console "${@:2}"
}

built_console() { echo target/console/release/traffic-control; }

built_library() { echo "target/pg$pg_major/release/libtraffic_control.so"; }

# Keeps the Python packages in target/venv, and prepares for running throwaway servers.
# shellcheck shell=bash

venv=$PWD/target/venv

need_python() { need python3-venv python3 -c 'import ensurepip, venv'; }

# use_python NAME: puts a Python with the packages of requirements/NAME.txt first on PATH.
use_python() {
    local stamp=$venv/installed-$1 wanted
    wanted=$(cat requirements/*.txt | cksum)
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
            die "Python 3.10 or later is needed, and python3 is $(python3 --version)"
        python3 -m venv --clear "$venv"
    fi
    if [[ ! -e $stamp || $(<"$stamp") != "$wanted" ]]; then
        say "Installing the Python packages of requirements/$1.txt in target/venv"
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --requirement "requirements/$1.txt"
        echo "$wanted" >"$stamp"
    fi
    export PATH=$venv/bin:$PATH:/usr/sbin:${CARGO_HOME:-$HOME/.cargo}/bin
}

# prepare_servers NAME: installs what is missing, builds the library, and calls use_python.
prepare_servers() {
    choose_postgres
    need_build_tools
    need_postgres_server
    need_python
    install_missing_packages
    build_library
    use_python "$1"
}

"""Builds the tests' small C libraries and programs."""

import subprocess
from pathlib import Path

from . import installation


def build_c(source: Path, *, is_library: bool = True) -> Path:
    """Build into the tests' copy of Postgres's library directory, under the source's name."""
    postgres = installation(None)
    ask = [str(postgres.pg_config), "--includedir-server", "--includedir"]
    includes = [f"-I{path}" for path in subprocess.check_output(ask, text=True).splitlines()]
    output = postgres.pkglibdir / (f"{source.stem}.so" if is_library else source.stem)
    flags = ["-shared", "-fPIC"] if is_library else []
    subprocess.run(["cc", *flags, *includes, source, "-o", output], check=True)
    return output

"""A private copy of a Postgres installation, so that nothing is installed into the real one.

Postgres finds its libraries and shared files relative to its own executable, so a copy that
keeps the directories' relative places works anywhere. conda's does not, and is told where it is.
"""

import functools
import os
import re
import shutil
import subprocess
from pathlib import Path

from . import scratch

PROJECT_ROOT = Path(__file__).resolve().parents[2]
SUPERUSER = "postgres"

_SYSTEM_LIBRARY_DIRECTORIES = ("/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/")
#: In a conda environment, Postgres shares its directories with all that it depends on.
_UNUSED = ("bitcode", "man", "doc", "info", "terminfo", "zoneinfo", "*.a")


def _copy_file(source: str, copy: str) -> None:
    """A library's other names stay links, or it would be copied three times."""
    if not os.path.exists(source):
        return  # A dangling link.
    Path(copy).unlink(missing_ok=True)
    is_alias = os.path.islink(source) and "/" not in os.readlink(source)
    shutil.copy2(source, copy, follow_symlinks=not is_alias)


def _libraries_of(bindir: Path) -> dict[str, str]:
    programs = [bindir / name for name in ("postgres", "psql")]
    listing = subprocess.run(["ldd", *programs], capture_output=True, text=True, check=False)
    return dict(re.findall(r"(\S+) => (/.*) \(0x", listing.stdout))


class Installation:
    """The programs and files of the Postgres that `pg_config` describes."""

    def __init__(self, pg_config: str) -> None:
        self.pg_config = pg_config
        self.major = int(re.findall(r"\d+", self._ask("--version"))[0])
        self.root = scratch.new_directory("install-")
        self.bindir = self._copy("--bindir")
        self.pkglibdir = self._copy("--pkglibdir")
        self.sharedir = self._copy("--sharedir")
        self._private_libraries = self._copy_private_libraries()
        if not self._looks_in_the_copy():
            self._rewrite_compiled_paths()
        if not self._looks_in_the_copy():
            raise RuntimeError(f"the Postgres of {pg_config} does not work from a copy")
        self._has_extension = False
        self._templates: dict[tuple[str, ...], Path] = {}
        scratch.give_to_owner(self.root)

    def program(self, name: str) -> Path:
        return self.bindir / name

    def has_module(self, name: str) -> bool:
        """Whether a loadable module, such as pg_stat_statements, is installed."""
        return (self.pkglibdir / f"{name}.so").exists()

    def environment(self) -> dict[str, str]:
        """Ours, without the PG* variables that could point a program at another server."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PG")}
        environment.pop("TMPDIR", None)
        environment |= {"HOME": str(self.root), "LC_ALL": "C"}
        if self._private_libraries.exists():
            environment["LD_LIBRARY_PATH"] = str(self._private_libraries)
        return environment

    def run(
        self,
        program: str,
        *arguments: str | Path,
        stdin: str = "",
        env: dict[str, str] | None = None,
        cwd: Path | None = None,
        check: bool = True,
        timeout: float = 300,
    ) -> subprocess.CompletedProcess[str]:
        """Run one of Postgres's programs as the servers' user, and capture its output."""
        result = subprocess.run(
            [self.program(program), *arguments],
            input=stdin,
            capture_output=True,
            text=True,
            errors="backslashreplace",
            env=self.environment() | (env or {}),
            cwd=cwd or self.root,
            timeout=timeout,
            check=False,
            **scratch.run_as_owner(),
        )
        if check and result.returncode != 0:
            output = result.stdout[-2000:] + result.stderr[-4000:]
            raise RuntimeError(f"{program} exited with {result.returncode}:\n{output}")
        return result

    def install_extension(self) -> None:
        """Copy in the library, the control file and the SQL scripts, once."""
        if self._has_extension:
            return
        built = PROJECT_ROOT / f"target/pg{self.major}/release/libtraffic_control.so"
        library = Path(os.environ.get("TRAFFIC_CONTROL_LIBRARY") or built)
        if not library.exists():
            raise FileNotFoundError(f"{library} does not exist: run `make build`")
        shutil.copyfile(library, self.pkglibdir / "traffic_control.so")
        for file in (PROJECT_ROOT / "traffic_control.control", *PROJECT_ROOT.glob("sql/*.sql")):
            shutil.copyfile(file, self.sharedir / "extension" / file.name)
        scratch.give_to_owner(self.root)
        self._has_extension = True

    def create_data_directory(self, path: Path, *initdb_options: str) -> None:
        """Do what initdb does, by copying the result of its first run with these options."""
        if initdb_options not in self._templates:
            template = scratch.new_directory("template-")
            defaults = ("--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
            self.run("initdb", "-D", template, "-U", SUPERUSER, *defaults, *initdb_options)
            self._templates[initdb_options] = template
        shutil.copytree(self._templates[initdb_options], path)
        scratch.give_to_owner(path)

    def _ask(self, option: str) -> str:
        return subprocess.check_output([self.pg_config, option], text=True).strip()

    def _copy(self, option: str) -> Path:
        source = Path(self._ask(option))
        copy = self.root / source.relative_to("/")
        # A copy of the extension that is already installed must not stand in for this one.
        ignore = shutil.ignore_patterns("traffic[-_]control*", *_UNUSED)
        shutil.copytree(source, copy, ignore=ignore, copy_function=_copy_file, dirs_exist_ok=True)
        return copy

    def _looks_in_the_copy(self) -> bool:
        command = [str(self.program("pg_config")), "--pkglibdir", "--sharedir"]
        found = subprocess.check_output(command, text=True, env=self.environment())
        return [Path(line) for line in found.splitlines()] == [self.pkglibdir, self.sharedir]

    def _rewrite_compiled_paths(self) -> None:
        """Do to the copy what conda does on installing: write its paths into the programs.

        conda compiles in a long placeholder, then overwrites it and pads it with zeros. Postgres
        goes by the placeholder's length and so cannot relocate, but the padding leaves us room.
        """
        root = os.fsencode(self.root)
        paths = [os.fsencode(self._ask(option)) for option in ("--pkglibdir", "--sharedir")]
        for program in self.bindir.iterdir():
            if program.is_symlink() or not program.is_file():
                continue
            rewritten = original = program.read_bytes()
            for path in paths:
                rewritten = rewritten.replace(path + bytes(len(root) + 1), root + path + b"\0")
            if rewritten != original:
                program.write_bytes(rewritten)

    def _copy_private_libraries(self) -> Path:
        """Copy libraries, such as a bundled libpq, that the servers' user may not reach."""
        directory = self.root / "private-libraries"
        in_copy = _libraries_of(self.bindir)
        for name, path in _libraries_of(Path(self._ask("--bindir"))).items():
            # One that the programs find relative to themselves has come along with them.
            came_along = in_copy.get(name, "").startswith(str(self.root))
            if not path.startswith(_SYSTEM_LIBRARY_DIRECTORIES) and not came_along:
                directory.mkdir(exist_ok=True)
                shutil.copyfile(path, directory / name)
        return directory


@functools.cache
def installation(pg_config: str | None = None) -> Installation:
    """This process's copy of a Postgres: by default, the one that PG_CONFIG names."""
    return Installation(pg_config or os.environ.get("PG_CONFIG") or "pg_config")

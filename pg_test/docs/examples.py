"""Runs the code blocks of the documentation as a reader would, in order and unchanged."""

import re
import textwrap
from dataclasses import dataclass

from pg_test.harness import PROJECT_ROOT, SUPERUSER, Cluster

RUNNABLE = ("sql", "ini", "json")

_HEADING_OR_BLOCK = re.compile(r"^## ([^\n]+)|^ *```(\w+)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
_INCLUDED_FILE = "examples.conf"


@dataclass
class Block:
    section: str
    language: str
    text: str
    #: The `text` block after it, which shows a message that it gives.
    message: str = ""


def blocks(page: str) -> list[Block]:
    found: list[Block] = []
    section = ""
    for heading, language, text in _HEADING_OR_BLOCK.findall((PROJECT_ROOT / page).read_text()):
        if heading:
            section = heading
        elif language == "text":
            found[-1].message = textwrap.dedent(text)
        else:
            found.append(Block(section, language, textwrap.dedent(text)))
    return found


def refusal_middleware() -> str:
    """The manual's module for Django, refusals.py."""
    [module] = (
        it.text for it in blocks("docs/retrying.md") if "class RefusalMiddleware" in it.text
    )
    return module


class Reader:
    """Goes through a page, or some of its sections. Leaving a block unrun is a failure."""

    def __init__(
        self, cluster: Cluster, page: str, section: str | None = None, *, without: str | None = None
    ) -> None:
        self._cluster = cluster
        self._settings = ""
        self._left = [
            block
            for block in blocks(page)
            if block.language in RUNNABLE
            and section in (None, block.section)
            and block.section != without
        ]

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        assert failure or not self._left, f"not run: {self._left}"

    def take(self, language: str) -> Block:
        block = self._left.pop(0)
        assert block.language == language, block
        return block

    def edit_settings(self) -> None:
        """Add the next block to the end of postgresql.conf."""
        self._settings += self.take("ini").text
        self._cluster.write_file(_INCLUDED_FILE, self._settings)
        self._cluster.write_settings({"include": _INCLUDED_FILE})

    def apply_policy(self) -> None:
        """Write the next policy file, if any, and settings; reload; and find nothing amiss."""
        if self._left[0].language == "json":
            self._cluster.write_file("policy.json", self.take("json").text)
        self.edit_settings()
        self._cluster.reload()
        assert self._cluster.status()["config_error"] is None
        assert {rule["problem"] for rule in self._cluster.view("rules")} == {None}

    def fill_in(self, pattern: str, value: str) -> None:
        """Put the reader's own value in the next block, in place of the example's."""
        block = self._left[0]
        block.text, count = re.subn(pattern, lambda _: value, block.text)
        assert count == 1, block

    def psql(self, user: str = SUPERUSER) -> list[list[str]]:
        """Run the next block, which must give no message but the one shown. Returns its rows."""
        block = self.take("sql")
        options = ("-X", "--quiet", "--no-align", "--tuples-only", "--set=VERBOSITY=terse")
        result = self._cluster.run("psql", *options, user=user, stdin=block.text)
        messages = re.findall(r"(?:ERROR|WARNING):.*\n", result.stderr)
        assert "".join(messages) == block.message, block.text
        return [line.split("|") for line in result.stdout.splitlines()]

"""A kind of request: what it sends, and how often it arrives."""

import random
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

_PLACEHOLDER = re.compile(r"(?<!:):(\w+)")


class Statement(NamedTuple):
    text: bytes
    #: None unless the statement is to be prepared.
    parameters: list[bytes] | None = None


#: A number is the seconds for which the application keeps the connection and sends nothing.
Step = Statement | float


@dataclass(frozen=True)
class Route:
    name: str
    #: One statement, or several that are sent one by one, with pauses in seconds between them.
    sql: str | Sequence[str | float]
    #: Requests a second, which arrive at random whatever became of the earlier ones.
    rate: float = 0
    #: Greedy clients, each of which makes its next request as soon as it has an answer.
    clients: int = 0
    #: For each `:name` in the SQL, what a request picks its value from.
    values: Mapping[str, Sequence[object]] = field(default_factory=dict)
    #: The values are parameters of prepared statements, and not part of the text.
    is_prepared: bool = False

    def steps(self, chance: random.Random) -> list[Step]:
        """What one request does."""
        picked = {name: str(chance.choice(values)) for name, values in self.values.items()}
        script = [self.sql] if isinstance(self.sql, str) else self.sql
        return [self._statement(it, picked) if isinstance(it, str) else it for it in script]

    def _statement(self, sql: str, picked: Mapping[str, str]) -> Statement:
        if not self.is_prepared:
            return Statement(_fill_in(sql, picked).encode())
        used = [name for name in dict.fromkeys(_PLACEHOLDER.findall(sql)) if name in picked]
        text = _fill_in(sql, {name: f"${number}" for number, name in enumerate(used, start=1)})
        return Statement(text.encode(), [picked[name].encode() for name in used])


def _fill_in(sql: str, values: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: values.get(found[1], found[0]), sql)

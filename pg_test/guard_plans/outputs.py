"""Takes out of psql's output what may rightly change with a query's plan."""

import re

_TABLE = re.compile(
    r"^(?P<head>QUERY PLAN\n|.*\n-+(?:\+-+)*\n)"
    r"(?P<rows>(?:(?:[ |].*)?\n)*?)(?P<count>\(\d+ rows?\)\n)",
    re.MULTILINE,
)
_IS_PLAN = re.compile(r"\s*(QUERY PLAN|explain\w*)\s")
_IS_ORDERED = re.compile(r"\border\s+by\b[^()]*;[^;]*\Z", re.IGNORECASE)


def whatever_the_plan(output: str) -> str:
    """Without the text of plans, and with the rows of each query that has no ORDER BY sorted."""

    def rewrite(table: re.Match[str]) -> str:
        if _IS_PLAN.match(table["head"]):
            return "QUERY PLAN\n"
        if _IS_ORDERED.search(output[max(0, table.start() - 500) : table.start()]):
            return table[0]
        return table["head"] + "".join(sorted(table["rows"].splitlines(True))) + table["count"]

    return _TABLE.sub(rewrite, output)

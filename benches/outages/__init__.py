"""The gauntlet's outages. To add some, add a module here with a tuple called `OUTAGES`."""

import importlib
import pkgutil

from ..common.scenario import Outage


def by_name() -> dict[str, type[Outage]]:
    modules = (
        importlib.import_module(it.name) for it in pkgutil.iter_modules(__path__, f"{__name__}.")
    )
    outages = [outage for module in modules for outage in getattr(module, "OUTAGES", ())]
    named = {outage.name: outage for outage in outages}
    if len(named) < len(outages):
        raise ValueError("two outages have the same name")
    return named

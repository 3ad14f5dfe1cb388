"""`smc list`."""

from __future__ import annotations

import inspect
import textwrap

import numpy as np

from smc import datasets, models


def catalogue() -> str:
    width = max(map(len, [*models.names(), *datasets.names()]))
    lines = []
    for title, home in (("Models", models), ("Data sets", datasets)):
        lines += [title, *(f"  {name:{width}}  {home.describe(name)}" for name in home.names()), ""]
    return "\n".join([*lines, "`smc list MODEL` shows a model's states, and the fields that --set can change."])


def details(name: str) -> str:
    """What a model is, its states and its fields; or what a data set holds."""
    if name in datasets.names():
        return f"{datasets.describe(name)}\n{datasets.path(name)}"
    from smc.cli.flags import ModelFlags
    from smc.cli.models import find_source

    model = find_source(ModelFlags(name)).build()
    lines = [type(model).__name__, textwrap.indent(inspect.cleandoc(type(model).__doc__ or ""), "  "), ""]
    for title, names in (("States", model.states), ("Modes", model.internals.mode_names)):
        if names:
            lines.append(f"{title}: {names if isinstance(names, str) else ', '.join(names)}")
    lines.append("Fields" if model.parameters else "It has no fields.")
    for field, value in model.parameters.items():
        lines.append(f"  {field}={_brief(value)}")
    return "\n".join(lines)


def _brief(value: object) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return f"<array {value.shape}>" if value.size > 16 else repr(value.tolist())

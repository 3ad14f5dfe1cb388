"""Remedies for the usual slips in a model's methods, which Python's own messages do not name."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

from smc import distributions
from smc.compiler.frontend.calls import invoke
from smc.errors import spell
from smc.model.step import Step


def call_with_hints(method: Callable[..., Any], args: Sequence[Any], step: Step) -> Any:
    """`method(*args, step)`, for one of a user's methods."""
    try:
        return invoke(method, *args, step)
    except (TypeError, LookupError) as error:
        _add_hint(error, step)
        raise


def _add_hint(error: Exception, step: Step) -> None:
    """Put the likely remedy, if there is one, in the error's notes."""
    text, situation = str(error), step.internals.situation
    if "NoneType" in text and situation.u_shape is None:
        error.add_note(f"This row has no inputs, so step.u is None; give {spell(u=...)}")
    elif text == "None" and situation.sensor is None:
        error.add_note("This row names no sensor, so step.sensor is None, as in predict and forecast; allow for that")
    elif "invalid index to scalar" in text:
        error.add_note("A state or an input with one component is a scalar; write x, not x[0]")
    elif "only integers, slices" in text and situation.u_shape is not None:
        error.add_note("step.u is an array, whose columns go by position")
    elif "cannot be interpreted as an integer" in text:
        error.add_note("States and counts are floats; write int(n)")
    elif "unsupported operand" in text and {*re.findall(r"'(\w+)'", text)} & {*distributions.__all__}:
        error.add_note("A distribution takes no arithmetic; write Normal(x, sd), or x + step.draw(Normal(0, sd))")

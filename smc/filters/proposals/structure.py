"""Whether a row is linear and Gaussian, read from the operations of the model's code and never from its values.

A sensor that wraps, folds or clips looks linear at almost every point, so no number of trial points could tell.
"""

from __future__ import annotations

from collections.abc import Sequence

from smc.compiler.ir.operations import Op
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import trace
from smc.compiler.runtime.lanes import TracedLane
from smc.engine.registers import SOURCE, TARGET
from smc.filters.proposals.noise import Noise
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.timeline import Situation

_CONSTANT, _AFFINE, _NONLINEAR = range(3)


def is_linear_gaussian(model: BaseModel, situation: Situation, state_size: int) -> bool:
    """Whether the state is normal given the one before, and the observation is `N(a + B z, R)` in that noise `z`.

    The model is traced for this even if it runs in plain Python, so that both ways give the same numbers. Code that
    cannot be traced counts as nonlinear.
    """
    verdict = False

    def examine(lane: TracedLane) -> None:
        nonlocal verdict
        step, x = Step(lane, situation), [lane.read(SOURCE, k) for k in range(state_size)]
        noise = Noise(model.internals.prior(x, step))
        z = [lane.read(TARGET, k) for k in range(noise.size)]
        sensor = model.internals.observation(noise.state(z), step).distribution
        if noise.is_normal and sensor.is_normal and not any(sensor.circular):
            mean, cov = sensor.moments()
            entries = [entry for row in cov for entry in row]
            verdict = _degree(mean, z) <= _AFFINE and _degree(entries, z) == _CONSTANT

    try:
        trace(examine)
    except Exception:  # a fault in the model is raised when its kernel is built
        return False
    return verdict


def _degree(outputs: Sequence[Value], inputs: Sequence[Symbol]) -> int:
    """The highest degree of the outputs as polynomials in the inputs; `_NONLINEAR` or more if they are none."""
    degrees = {symbol.id: _AFFINE for symbol in inputs}
    for k, (op, args, _) in enumerate(inputs[0].tape.nodes):
        found = [degrees.get(arg, _CONSTANT) for arg in args]
        if op is Op.CARRIED and k > inputs[0].id:  # a later pass may bring in any of the inputs
            found = [_NONLINEAR]
        if not any(found):
            continue
        if op in (Op.ADD, Op.SUBTRACT, Op.NEGATIVE) or (op is Op.SELECT and not found[0]):
            degrees[k] = max(found)
        elif op is Op.MULTIPLY or (op is Op.DIVIDE and not found[1]):
            degrees[k] = min(sum(found), _NONLINEAR)
        else:
            degrees[k] = _NONLINEAR
    return max((degrees.get(value.id, _CONSTANT) for value in outputs if type(value) is Symbol), default=_CONSTANT)

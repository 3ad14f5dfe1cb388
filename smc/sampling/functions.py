"""A user's function of one point, and a user's distribution, made to work on many points at once."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.arguments import key_from, require_memory
from smc.compiler.frontend import arrays
from smc.compiler.frontend.adapting import with_tables
from smc.compiler.frontend.calls import invoke
from smc.compiler.ops import Value
from smc.compiler.runtime import frame
from smc.compiler.runtime.building import traced_kernel
from smc.compiler.runtime.interpreter import naming
from smc.compiler.runtime.kernel import Body, Kernel
from smc.compiler.runtime.lanes import Lane
from smc.distributions import Distribution
from smc.errors import ArgumentError, ModelError, ParameterError

_CHUNK = 4096
_LARGEST_TAPE = 1600  # a longer one is a sum over much data, which NumPy does well and LLVM compiles slowly
_FEWEST_IN_BULK = 12


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(key_from(seed))


class Compiled:
    """A kernel that reads a point from port 0 and writes `n_outputs` numbers to port 1; port 2 is `shared`."""

    def __init__(self, kernel: Kernel, n_inputs: int, n_outputs: int, shared: np.ndarray | None) -> None:
        self._kernel, self._frame = kernel, np.zeros(frame.FRAME_SIZE, np.int64)
        self._ports = [frame.allocate(n_inputs, _CHUNK), frame.allocate(n_outputs, _CHUNK)]
        self._ports += [] if shared is None else [shared]
        for port, array in enumerate(self._ports):
            frame.bind(self._frame, port, array)

    @classmethod
    def attempt(cls, body: Body, n_inputs: int, n_outputs: int, shared: np.ndarray | None = None,
                largest: int = _LARGEST_TAPE) -> Compiled | None:  # fmt: skip
        """The compiled `body`, or None if it cannot be compiled or is too long."""
        try:
            with warnings.catch_warnings(action="ignore"):
                kernel, why_not = traced_kernel(body, largest)
        except Exception:
            return None
        return None if why_not else cls(kernel, n_inputs, n_outputs, shared)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """`(n, n_inputs)` to `(n, n_outputs)`."""
        source, target = self._ports[:2]
        results = np.empty((len(rows), len(target)))
        for first in range(0, len(rows), _CHUNK):
            n = min(_CHUNK, len(rows) - first)
            source[:, :n] = rows[first : first + n].T
            self._kernel.run_frame(self._frame, 0, n)
            results[first : first + n] = target[:, :n].T
        return results


class Vectorised:
    """`function` of one point, called on points `(n,)` or `(n, d)` like `examples`.

    It runs compiled if it traces; else on whole arrays, if it happens to take them; else point by point. The first
    two ways are used only where they agree with the third.
    """

    _outside: float | None = None  # the value where a distribution is given a parameter outside its domain

    def __init__(self, function: Callable[[Any], Any], examples: np.ndarray, name: str, compile: bool = True) -> None:
        if not callable(function):
            raise ArgumentError(f"{name} must be a function of one point; got {function!r}.")
        self._function, self.name, self.scalar = function, name, examples.ndim == 1
        self._original = function
        self._layouts: list[Callable[[np.ndarray], np.ndarray]] = [np.transpose, np.asarray] if compile else []
        self._layouts = self._layouts[: 1 if self.scalar else 2]
        self.kernel: Compiled | None = None
        self.refusal = ""
        rows = examples[:3].reshape(len(examples[:3]), -1)
        self.shape = self._first(rows[0]).shape
        if compile:
            self._compile(rows)

    def _first(self, row: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                return self._one(row)
            except ModelError as error:
                if not isinstance(error.__cause__, IndexError):
                    raise
                self._function = with_tables(self._function)  # a discrete draw is a float, which adapted tables take
                return self._one(row)

    def _compile(self, rows: np.ndarray) -> None:
        def body(lane: Lane) -> None:
            for k, value in enumerate(self.traced(lane, [lane.read(0, k) for k in range(rows.shape[1])])):
                lane.write(1, k, value)

        kernel = Compiled.attempt(body, rows.shape[1], math.prod(self.shape))
        with contextlib.suppress(Exception):
            self.kernel = kernel if kernel and agree(kernel(rows), self._each(rows)) else None

    def traced(self, lane: Lane, point: Sequence[Value]) -> list[Value]:
        """The function's components at a point of symbols."""

        def compute() -> list[Value]:
            result = invoke(self._original, point[0] if self.scalar else arrays.vector(point))
            return arrays.vector(arrays.objects(result).reshape(math.prod(self.shape)).tolist()).tolist()

        return compute() if self._outside is None else lane.attempt(compute, [self._outside])

    def _one(self, row: np.ndarray) -> np.ndarray:
        try:
            result = self._function(row[0] if self.scalar else row.copy())
            if result is None:
                raise ModelError("nothing was returned; end the function with `return`")
            return np.asarray(result, float)
        except Exception as error:
            if self._outside is not None and isinstance(error, ParameterError):
                self.refusal = f" ({error})"
                return np.asarray(self._outside)
            if self._outside is not None and isinstance(error, OverflowError):
                return np.asarray(math.nan)
            with naming(f"{self.name} at {self.show(row)}"):
                raise

    def _each(self, rows: np.ndarray) -> np.ndarray:
        results = np.empty((len(rows), math.prod(self.shape)))
        with np.errstate(all="ignore"):
            for k, row in enumerate(rows):
                value = self._one(row)
                if value.size != results.shape[1]:
                    raise ModelError(f"{self.name} gave shape {self.shape}, then {value.shape}; keep to one shape.")
                results[k] = value.ravel()
        return results

    def _in_bulk(self, rows: np.ndarray) -> np.ndarray:
        while self._layouts and not self.shape and len(rows) >= _FEWEST_IN_BULK:
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                points = self._layouts[0](rows[:, 0] if self.scalar else rows).copy()
                values = np.asarray(self._function(points), float).reshape(len(rows), 1)
                checked = np.array([values.argmin(), values.argmax(), len(rows) // 2])
                if agree(values[checked], self._each(rows[checked])):
                    return values
            self._layouts.pop(0)
        return self._each(rows)

    def unchecked(self, points: np.ndarray) -> np.ndarray:
        """The values, `(n, *shape)`, whatever they are."""
        rows = points[:, None] if points.ndim == 1 else points
        if self.kernel:
            return self.kernel(rows).reshape(len(rows), *self.shape)
        parts = [self._in_bulk(rows[first : first + _CHUNK]) for first in range(0, len(rows) or 1, _CHUNK)]
        return np.concatenate(parts).reshape(len(rows), *self.shape)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.unchecked(points)
        self._require(np.isfinite(values), values, points, "it must be finite")
        return values

    def _require(self, ok: np.ndarray, values: np.ndarray, points: np.ndarray, rule: str) -> None:
        if not ok.all():
            k = np.argwhere(~ok)[0, 0]
            raise ModelError(f"{self.name} is {values[k]} at {self.show(points[k])}; {rule}.")

    def show(self, point: np.ndarray) -> str:
        text = ", ".join(f"{value:.6g}" for value in np.ravel(point)[:8]) + (", ..." if np.size(point) > 8 else "")
        return text if self.scalar else f"[{text}]"


class LogDensity(Vectorised):
    """Gives one number for each point, finite or -inf."""

    _outside = -math.inf
    rule = "it must be finite, or -inf outside the target's support, as with np.where(x > 0, ..., -np.inf)"

    def _first(self, row: np.ndarray) -> np.ndarray:
        value = super()._first(row)
        if value.size != 1:
            raise ModelError(f"{self.name} must give one number for a point, not shape {value.shape}; sum its terms.")
        return value.reshape(())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.unchecked(points)
        self._require(values < math.inf, values, points, self.rule)
        return values


def agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal to round-off. The leeway near zero shrinks with the values, which may all be tiny."""
    scale = min(abs(b[np.isfinite(b)]).max(initial=0.0) or 1.0, 1.0)
    return np.allclose(a, b, rtol=1e-9, atol=1e-12 * scale, equal_nan=True)


class AnyDistribution:
    """One of `smc.distributions`, or a frozen distribution of SciPy's."""

    def __init__(self, distribution: Any, name: str) -> None:
        self._law, self._ours = distribution, isinstance(distribution, Distribution)
        if not self._ours and not hasattr(distribution, "rvs"):
            raise ArgumentError(
                f"{name} must be a distribution, such as smc.distributions.Normal(0, 1) or scipy.stats.norm(0, 1); "
                f"got {distribution!r}."
            )
        self.discrete = any(distribution.internals.discrete) if self._ours else hasattr(distribution, "logpmf")

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """`(n,)` or `(n, d)`."""
        require_memory(8 * n * (4 * getattr(self._law, "size", 1) + 8), f"{n:,} draws", "ask for fewer")
        if self._ours:
            return self._law.sample(rng, n)
        try:
            return np.asarray(self._law.rvs(size=max(n, 2), random_state=rng), float)[:n]  # SciPy drops an axis of 1
        except (TypeError, ValueError) as error:
            raise ArgumentError(
                f"SciPy cannot draw from this distribution ({error}). Freeze it with scalar parameters, as in "
                "stats.gamma(3); for a vector use a multivariate one, or smc.distributions."
            ) from None

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """`(n,)`."""
        method = self._law.logpmf if self.discrete and not self._ours else self._law.logpdf
        return np.reshape(method(points), len(points))

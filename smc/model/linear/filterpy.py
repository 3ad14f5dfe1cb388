"""filterpy's filters as modes. The user's own objects are copied, and never changed."""

from __future__ import annotations

import copy
import functools
import inspect
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.distributions.normal import covariance
from smc.errors import DataError, FieldError, ModelError, ParameterError
from smc.model import Step
from smc.model.linear.affine import Affine, as_matrix, numbers
from smc.model.linear.gaussian import LinearGaussian

_UNSEEN = 1e40  # the variance, beside R's largest, of a component that is missing
_POINT = 1e-30  # the variance of a known state; the unscented filter cannot take 0


def as_mode(mode: Any, owner: str) -> LinearGaussian | CalledMode:
    """A mode as the filters use it. A filterpy `KalmanFilter` that does nothing special becomes its matrices."""
    if isinstance(mode, LinearGaussian | CalledMode):
        return mode
    if not all(hasattr(mode, name) for name in ("x", "P", "Q", "R", "predict", "update")) or isinstance(mode, type):
        raise FieldError(f"{owner} must be an smc.LinearGaussian or one of filterpy's Kalman filters; got {mode!r:.80}")
    plain = getattr(sys.modules.get("filterpy.kalman"), "KalmanFilter", None)
    usual = plain and all(
        getattr(getattr(mode, m), "__func__", None) is getattr(plain, m) for m in ("predict", "update")
    )
    return _from_kalman_filter(mode, owner) if usual and mode.alpha == 1 else CalledMode(mode, owner)


def _square(kf: Any, name: str, size: int, owner: str) -> np.ndarray:
    matrix = numbers(getattr(kf, name), f"{name} of {owner}")
    matrix = matrix.item() * np.eye(size) if matrix.ndim == 0 else matrix
    matrix = as_matrix(matrix, size, size, f"{name} of {owner}", "to fit the filter's other parts")
    return matrix if name == "F" else covariance(matrix, f"{name} of {owner}")


def _from_kalman_filter(kf: Any, owner: str) -> LinearGaussian:
    x = numbers(kf.x, f"x of {owner}").ravel()
    F, Q, P = (_square(kf, name, x.size, owner) for name in "FQP")
    H = as_matrix(numbers(kf.H, f"H of {owner}"), None, x.size, f"H of {owner}", f"as x has size {x.size}")
    spread = F @ P @ F.T + Q
    parts: dict[str, Any] = {"initial_mean": F @ x, "initial_cov": (spread + spread.T) / 2}
    if kf.B is not None and (B := numbers(kf.B, f"B of {owner}")).any():
        B = B.item() * np.eye(x.size) if B.ndim == 0 else B
        B = as_matrix(B, x.size, None, f"B of {owner}", f"as x has size {x.size}")
        parts["initial_mean"] = functools.partial(_pushed, F @ x, B, owner)
        parts["transition_offset"] = functools.partial(_pushed, np.zeros(x.size), B, owner)
    return LinearGaussian(F=F, Q=Q, H=H, R=_square(kf, "R", len(H), owner), **parts)


def _pushed(start: np.ndarray, B: np.ndarray, owner: str, step: Step) -> Any:
    """As in filterpy, B has no effect at a row without inputs."""
    if step.u is None:
        return start
    u = np.ravel(step.u)
    if len(u) != B.shape[1]:
        raise DataError(f"u has size {len(u)} but B of {owner} has shape {B.shape}")
    return start + B @ u


class CalledMode:
    """A filterpy filter whose own `predict` and `update` are called, for one Gaussian at a time.

    An argument of theirs named `u` gets the row's inputs, and one named `step` the step. An extended filter's
    `HJacobian`, `Hx` and, if it has them, `residual`, `args` and `hx_args` are looked for among its attributes.
    """

    states, angles = None, ()

    def __init__(self, kf: Any, owner: str) -> None:
        self._filter = copy.deepcopy(kf)
        self._x = numbers(kf.x, f"x of {owner}")
        self._size = self._x.size
        self._P = _square(kf, "P", self._size, owner)
        _square(kf, "Q", self._size, owner)
        self._R = _square(kf, "R", getattr(kf, "dim_z", None) or getattr(kf, "_dim_z", len(np.atleast_1d(kf.R))), owner)
        self._takes = {name: inspect.signature(getattr(kf, name)).parameters.keys() & {"u", "step"}
                       for name in ("predict", "update")}  # fmt: skip
        wanted = list(inspect.signature(kf.update).parameters.values())[1:]
        self._passed = [p.name for p in wanted if p.name in ("HJacobian", "Hx", "residual", "args", "hx_args")
                        and hasattr(kf, p.name)]  # fmt: skip
        named = [p.name for p in wanted if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if absent := [name for name in named if name not in (*self._passed, "u", "step")]:
            raise FieldError(
                f"The update of {owner} needs {' and '.join(absent)}. Set them on the filter, as in "
                "ekf.HJacobian = ... and ekf.Hx = ..., or write a subclass whose update takes z alone."
            )

    def _at(self, mean: np.ndarray, cov: np.ndarray) -> Any:
        kf = copy.copy(self._filter)
        kf.x, kf.P = np.array(mean, float).reshape(self._x.shape), np.array(cov, float)
        return kf

    def _options(self, method: str, step: Step) -> dict[str, Any]:
        options: dict[str, Any] = {"step": step} if "step" in self._takes[method] else {}
        if "u" in self._takes[method] and step.u is not None:
            options["u"] = np.reshape(step.u, (-1, 1)) if self._x.ndim == 2 and np.ndim(step.u) else step.u
        return options

    def _moments(self, kf: Any) -> tuple[np.ndarray, np.ndarray]:
        mean, cov = np.asarray(kf.x, float).ravel(), np.asarray(kf.P, float)
        if mean.size != self._size or cov.shape != self._P.shape:
            raise ModelError(f"x came out with shape {np.shape(kf.x)} and P with {cov.shape}; keep their shapes")
        if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise ModelError("x or P came out as NaN or infinite; check the filter's functions")
        return mean, (cov + cov.T) / 2

    def start(self, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """The first state: the filter's own `x` and `P`, predicted once."""
        return self.predict(self._x, self._P, step)

    def predict(self, mean: np.ndarray, cov: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray]:
        kf = self._at(mean, cov)
        kf.predict(**self._options("predict", step))
        return self._moments(kf)

    def update(self, mean: np.ndarray, cov: np.ndarray, y: np.ndarray, step: Step) -> tuple[Any, Any, float]:
        """The mean and covariance given `y`, in which NaN is missing, and the log density of `y`."""
        if y.size != len(self._R):
            raise DataError(f"y has size {y.size} but the model's observation has size {len(self._R)}")
        kf, seen = self._updated(mean, cov, y, step), ~np.isnan(y)
        gap, spread = np.ravel(kf.y)[seen], np.atleast_2d(kf.S)[np.ix_(seen, seen)]
        try:
            factor = np.linalg.cholesky(spread)
        except np.linalg.LinAlgError:
            raise ParameterError("the innovation's covariance S is singular; give R some variance") from None
        noise = np.linalg.solve(factor, gap)
        return *self._moments(kf), -0.5 * (noise @ noise + len(gap) * math.log(math.tau)) - np.log(
            factor.diagonal()
        ).sum()

    def _updated(self, mean: np.ndarray, cov: np.ndarray, y: np.ndarray, step: Step) -> Any:
        kf, gone = self._at(mean, cov), np.isnan(y)
        if hasattr(kf, "points_fn"):
            kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
        options = {name: getattr(kf, name) for name in self._passed} | self._options("update", step)
        z = np.where(gone, 0.0, y).reshape((-1, 1) if self._x.ndim == 2 else -1)
        try:
            if gone.any():
                kf.R = np.where(gone | gone[:, None], np.diag(gone * _UNSEEN * (1 + self._R.max())), self._R)
                with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # S is badly scaled on purpose
                    kf.update(z, **options)
            else:
                kf.update(z, **options)
        except np.linalg.LinAlgError:
            raise ParameterError("the innovation's covariance S is singular; give R some variance") from None
        return kf

    def law(self, which: str, x: Sequence[float], step: Step) -> Affine:
        """The law of the "start", or of the "move" or the "sensor" from a known state."""
        point = np.array(x, float), _POINT * np.eye(self._size)
        if which == "sensor":
            kf = self._updated(*point, np.zeros(len(self._R)), step)
            mean, cov = -np.ravel(kf.y), np.atleast_2d(kf.S)
        else:
            mean, cov = self.start(step) if which == "start" else self.predict(*point, step)
        return Affine(np.zeros((len(mean), 0)), mean, cov, "P", (False,) * len(mean))

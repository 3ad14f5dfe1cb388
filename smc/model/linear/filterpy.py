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

from smc.errors import DataError, FieldError, ModelError, ParameterError
from smc.model import Step
from smc.model.linear.affine import FINITE_BELOW, Affine, as_covariance, as_matrix, numbers
from smc.model.linear.gaussian import LinearGaussian, LinearInternals
from smc.timeline import FIRST, STAY

_UNSEEN = 1e40  # the variance, beside R's largest, of a component that is missing
_SINGULAR = "the innovation's covariance S is singular; give R some variance"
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
    value, label = getattr(kf, name), f"{name} of {owner}"
    matrix = numbers(value, label) if name == "F" else as_covariance(value, label)
    matrix = matrix.item() * np.eye(size) if matrix.ndim == 0 else matrix
    return as_matrix(matrix, size, size, label, "to fit the filter's other parts")


class _DiffuseStart(LinearGaussian):
    """The first state also has infinite variance along each column of `directions`, `(d, k)`."""

    directions: Any = None

    @property
    def internals(self) -> LinearInternals:
        return _DiffuseStartInternals(self)

    def _shaped(self, which: str, parts: dict[str, Any], size: int | None, owner: str) -> Affine:
        made = super()._shaped(which, parts, size, owner)
        return made._replace(matrix=np.array(self.directions)) if which == "start" else made


class _DiffuseStartInternals(LinearInternals):
    def is_constant(self, which: str) -> bool:
        return which != "start" and super().is_constant(which)


def _from_kalman_filter(kf: Any, owner: str) -> LinearGaussian:
    x = numbers(kf.x, f"x of {owner}").ravel()
    F, Q, P = (_square(kf, name, x.size, owner) for name in "FQP")
    H = as_matrix(numbers(kf.H, f"H of {owner}"), None, x.size, f"H of {owner}", f"as x has size {x.size}")
    unknown = P.diagonal() > FINITE_BELOW
    spread = F @ np.where(unknown, 0.0, P) @ F.T + Q
    parts: dict[str, Any] = {"initial_mean": F @ x, "initial_cov": (spread + spread.T) / 2}
    if kf.B is not None and (B := numbers(kf.B, f"B of {owner}")).any():
        B = B.item() * np.eye(x.size) if B.ndim == 0 else B
        B = as_matrix(B, x.size, None, f"B of {owner}", f"as x has size {x.size}")
        parts["initial_mean"] = functools.partial(_pushed, F @ x, B, owner)
        parts["transition_offset"] = functools.partial(_pushed, np.zeros(x.size), B, owner)
    parts |= {"F": F, "Q": Q, "H": H, "R": _square(kf, "R", len(H), owner)}
    return _DiffuseStart(**parts, directions=F[:, unknown]) if unknown.any() else LinearGaussian(**parts)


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
        self.label = owner
        self.filter = copy.deepcopy(kf)
        self._x = numbers(kf.x, f"x of {owner}")
        self._size = self._x.size
        self._P = _square(kf, "P", self._size, owner)
        if max(self._P.max(), _square(kf, "Q", self._size, owner).max()) > FINITE_BELOW:
            raise ParameterError(
                f"P or Q of {owner} has an infinite variance, which a filter's own predict and update cannot take; give"
                " a finite one, or use a plain KalmanFilter or an smc.LinearGaussian, which give the limit."
            )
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
        kf = copy.copy(self.filter)
        kf.x, kf.P = np.array(mean, float).reshape(self._x.shape), np.array(cov, float)
        if hasattr(kf, "sigmas_f"):
            kf.sigmas_f = kf.sigmas_f.copy()  # which predict fills in place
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

    def advance(self, mean: np.ndarray, cov: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray, float, int]:
        """One row. Gives the mean, the covariance, y's log density, and how many of y's components have infinite noise.

        The first row starts from the filter's own `x` and `P`, and predicts too.
        """
        situation = step.internals.situation
        kf = self._at(self._x, self._P) if situation.kind == FIRST else self._at(mean, cov)
        if situation.kind != STAY:
            kf.predict(**self._options("predict", step))
        if situation.y_shape is None:
            return *self._moments(kf), 0.0, 0

        y = np.array(step.internals.y.values)
        if y.size != len(self._R):
            raise DataError(f"y has size {y.size} but the model's observation has size {len(self._R)}")
        self._moments(kf)
        seen = self._update(kf, y, step, predicted=situation.kind != STAY)
        try:
            factor = np.linalg.cholesky(np.atleast_2d(kf.S)[np.ix_(seen, seen)])
        except np.linalg.LinAlgError:
            raise ParameterError(_SINGULAR) from None
        noise = np.linalg.solve(factor, np.ravel(kf.y)[seen])
        log_density = -0.5 * (noise @ noise + len(noise) * math.log(math.tau)) - np.log(factor.diagonal()).sum()
        return *self._moments(kf), log_density, int((y == y).sum() - seen.sum())

    def _update(self, kf: Any, y: np.ndarray, step: Step, *, predicted: bool) -> np.ndarray:
        """Update `kf`, and flag the components of `y` that counted.

        An unscented filter that has just `predicted` keeps the sigma points that it has: filterpy 1.4.5 goes on with
        those that it moved, and later versions draw new ones.
        """
        if not predicted and hasattr(kf, "points_fn"):
            kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
        gone = np.isnan(y) | (self._R.diagonal() > FINITE_BELOW)
        options = {name: getattr(kf, name) for name in self._passed} | self._options("update", step)
        z = np.where(gone, 0.0, y).reshape((-1, 1) if self._x.ndim == 2 else -1)
        try:
            if gone.any():
                R = np.where(gone | gone[:, None], 0.0, self._R)
                kf.R = R + np.diag(gone * _UNSEEN * (1 + R.max()))
                with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # S is badly scaled on purpose
                    kf.update(z, **options)
            else:
                kf.update(z, **options)
        except np.linalg.LinAlgError:
            raise ParameterError(_SINGULAR) from None
        return ~gone  # type: ignore[no-any-return]

    def law(self, which: str, x: Sequence[float], step: Step) -> Affine:
        """The law of the "start", or of the "move" or the "sensor" from a known state."""
        kf = self._at(self._x, self._P) if which == "start" else self._at(np.array(x), _POINT * np.eye(self._size))
        if which == "sensor":
            seen = self._update(kf, np.zeros(len(self._R)), step, predicted=False)
            mean, cov = -np.ravel(kf.y), np.where(seen & seen[:, None], kf.S, self._R)
        else:
            kf.predict(**self._options("predict", step))
            mean, cov = self._moments(kf)
        return Affine(np.zeros((len(mean), 0)), mean, cov, "R" if which == "sensor" else "P", (False,) * len(mean))

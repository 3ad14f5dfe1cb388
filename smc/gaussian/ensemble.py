"""The Kalman update of an ensemble, in the square-root form of the ensemble transform filter (Bishop et al., 2001).

For N members, let X, `(d, N)`, be their deviations from their mean m. Let Y, `(p, N)`, be those of their predicted
observations, and e the innovation, both whitened by R and divided by sqrt(N - 1). With Y = U diag(s) V',

    m' = m + X V diag(s / (1 + s^2)) U' e,          X' = X (I + V diag((1 + s^2)^-1/2 - 1) V').

The members then have exactly the Kalman filter's mean and covariance, and no noise is drawn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smc.compiler import ops

_MOST_AT_ONCE = 2**22  # entries of the local problems that are solved together


def centred(members: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, `(d, 1)`, and the deviations of members, `(d, N)`. An angle's are taken the short way round."""
    if angles.any():
        centre = np.angle(np.exp(1j * members[angles]).sum(1, keepdims=True))
        members = members.copy()
        members[angles] = centre + ops.wrap(members[angles] - centre)
    mean = members.mean(1, keepdims=True)
    return mean, members - mean


def wrapped(members: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """`members`, `(d, N)`, with the rows that are angles brought into (-pi, pi]."""
    return np.where(angles[:, None], ops.wrap(members), members) if angles.any() else members


class Whitened(NamedTuple):
    """The deviations of the predicted observations, `(p, N)`, and the innovation, `(p,)`, in units of the noise."""

    deviations: np.ndarray
    innovation: np.ndarray
    log_scale: float  # half the log of R's determinant


def whitened(deviations: np.ndarray, innovation: np.ndarray, noise: np.ndarray) -> Whitened:
    """`noise` is R, or its diagonal. Raises `LinAlgError` unless it is positive definite."""
    if noise.ndim == 2:
        root = np.linalg.cholesky(noise)
        both = np.linalg.solve(root, np.column_stack([deviations, innovation]))
        return Whitened(both[:, :-1], both[:, -1], float(np.log(root.diagonal()).sum()))
    if not (noise > 0).all():
        raise np.linalg.LinAlgError
    sds = np.sqrt(noise)
    return Whitened(deviations / sds[:, None], innovation / sds, float(np.log(sds).sum()))


def _transformed(deviations: np.ndarray, predicted: np.ndarray, innovation: np.ndarray) -> tuple[np.ndarray, ...]:
    """For problems stacked along any leading axes: the members less the old mean; s; and U' e."""
    scale = math.sqrt(deviations.shape[-1] - 1)
    left, singular, right = np.linalg.svd(predicted / scale, full_matrices=False)
    singular, along = singular[..., None, :], innovation[..., None, :] @ left
    projected, variances = deviations @ right.swapaxes(-1, -2), 1.0 + singular**2
    shift = (projected * (singular / variances * along / scale)).sum(-1, keepdims=True)
    return shift + deviations + (projected * (variances**-0.5 - 1.0)) @ right, singular, along


def analysis(deviations: np.ndarray, seen: Whitened, taper: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """The updated members less the old mean, `(d, N)`, and the observation's log density, log N(e; 0, Y Y' + R).

    With a `taper`, `(d, p)`, each state is updated apart, and takes the noise variance of each observed component as
    divided by its entry. That is the local transform filter (Hunt, Kostelich and Szunyogh, 2007).
    """
    updated, singular, along = _transformed(deviations, seen.deviations, seen.innovation)
    distance = seen.innovation @ seen.innovation - (along**2 * singular**2 / (1.0 + singular**2)).sum()
    log_density = -0.5 * (distance + np.log1p(singular**2).sum() + len(seen.innovation) * math.log(math.tau))
    if taper is not None:
        near = np.argsort(-taper, 1, kind="stable")[:, : max(1, np.count_nonzero(taper, 1).max())]
        roots = np.sqrt(np.take_along_axis(taper, near, 1))
        length = max(1, _MOST_AT_ONCE // (near.shape[1] * deviations.shape[1]))
        for start in range(0, len(taper), length):
            part = slice(start, start + length)
            local = seen.deviations[near[part]] * roots[part, :, None], seen.innovation[near[part]] * roots[part]
            updated[part] = _transformed(deviations[part, None], *local)[0][:, 0]
    return updated, float(log_density) - seen.log_scale

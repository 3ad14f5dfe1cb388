"""What learning gives: a `Fit`, with its file, or a `Posterior`."""

from __future__ import annotations

import html
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smc.errors import DataError
from smc.mcmc.chains import Chains, components

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = {"estimate": "{:.6g}".format, "standard_error": "{:.3g}".format, "monte_carlo_error": "{:.2g}".format}
_LARGEST_FILE = 10_000_000  # bytes
_LARGEST_SAVED = 100  # entries of a fixed field; more is a map or a table, which belongs to the model's code


class Posterior(Chains):
    """Draws of the parameters after warm-up: `samples[name]` is `(chains, draws)`, or `(chains, draws, k)`.

    `mean`, `std`, `standard_error`, `rhat` and `ess` are dicts by name. If they were kept, `paths` holds a path of
    the states for each draw, `(chains, draws, T, d)`, and `modes` those of a switching model's modes. `noise` is the
    standard deviation of one run's log-likelihood at a central draw. `interrupted` is true after Ctrl-C.
    """

    def __init__(self, samples: Mapping[str, np.ndarray], *, stats: Mapping[str, np.ndarray] | None = None,
                 paths: np.ndarray | None = None, modes: np.ndarray | None = None, noise: float = 0.0,
                 interrupted: bool = False, notes: Sequence[str] = ()) -> None:  # fmt: skip
        super().__init__(dict(samples), stats=stats)
        self.paths, self.modes, self.noise, self.interrupted = paths, modes, noise, interrupted
        self._notes = list(notes)

    def problems(self) -> list[str]:
        """A sentence for each reason not to trust these draws."""
        return [*self._notes, *super().problems()]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The `model` at the maximum, with its `parameters` by name.

    `standard_errors` say how well the data fix each parameter, and `monte_carlo_errors` how far another seed would
    move it; both are NaN, with a line in `problems()`, where the likelihood has no clear top. `log_likelihood` comes
    from fresh runs at the maximum, and has the Monte Carlo error `log_likelihood_error`. `noise` is the standard
    deviation of one run's.
    """

    model: Any
    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    monte_carlo_errors: dict[str, Any]
    log_likelihood: float
    log_likelihood_error: float
    noise: float
    n_evaluations: int
    converged: bool
    _problems: list[str] = field(default_factory=list)
    _built: bool = False

    def problems(self) -> list[str]:
        """A sentence for each reason not to trust this fit."""
        return list(self._problems)

    def summary(self) -> pd.DataFrame:
        """A row for each component: its estimate, standard error and Monte Carlo error."""
        import pandas as pd

        columns = self.parameters, self.standard_errors, self.monte_carlo_errors
        return pd.DataFrame(dict(zip(_FORMATS, map(components, columns), strict=True)), dtype=float)

    def to_json(self, fixed: Mapping[str, Any] | None = None, **more: Any) -> str:
        """What `save` writes, and `more`. `fixed` defaults to the model's other fields, unless it came from `build`."""
        if fixed is None:
            fixed = {} if self._built else self.model.parameters
        results = "standard_errors", "monte_carlo_errors", "log_likelihood", "log_likelihood_error", "converged"
        return fit_json(self.model, self.parameters, fixed, **{name: getattr(self, name) for name in results} | more)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the values to a JSON file, atomically."""
        from smc.io.atomic import atomic_write

        with atomic_write(path) as file:
            file.write(self.to_json())

    @staticmethod
    def read_parameters(path: str | os.PathLike[str], model: object = None) -> dict[str, Any]:
        """The values in a file that `save` wrote, or in a flat JSON object, for `model.replace(**values)`.

        With `model`, a file that was fitted to another class of model is refused.
        """
        saved = _read_json(path)
        if isinstance(saved, dict) and isinstance(saved.get("parameters"), dict):
            if model is not None and saved.get("model", name := type(model).__name__) != name:
                raise DataError(f"{path} holds values for {saved['model']!r:.80}, not for {name}; fit that model.")
            fixed = saved.get("fixed")
            saved = (fixed if isinstance(fixed, dict) else {}) | saved["parameters"]
        if not isinstance(saved, dict) or not saved:
            raise DataError(f'{path} holds no parameters; it should be a saved fit, or such as {{"rho": 0.9}}.')
        for name, value in saved.items():
            if not _is_numeric(value):
                raise DataError(f"In {path}, {name} must be a finite number or a list of them; got {value!r:.80}.")
        return saved

    def _heading(self) -> str:
        error = f" +/- {self.log_likelihood_error:.2g}" if self.noise else ""
        return (f"Fit of {type(self.model).__name__}: log-likelihood {self.log_likelihood:.3f}{error},"
                f" after {self.n_evaluations:,} runs")  # fmt: skip

    def __repr__(self) -> str:
        return "\n".join([self._heading(), self.summary().to_string(formatters=_FORMATS, na_rep="-"), *self._problems])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>{html.escape(problem)}</b></p>" for problem in self._problems)
        return f"<p>{html.escape(self._heading())}</p>{self.summary().to_html(formatters=_FORMATS, na_rep='-')}{notes}"


def fit_json(model: object, parameters: Mapping[str, Any], fixed: Mapping[str, Any], **results: Any) -> str:
    """The file that `Fit.read_parameters` reads. Of `fixed` it keeps the small numeric values that were not learnt."""
    fixed = {name: value for name, value in fixed.items() if name not in parameters and _is_plain(value)}
    saved = {"model": type(model).__name__, **_listed({"parameters": parameters, "fixed": fixed, **results})}
    return json.dumps(saved, indent=2, allow_nan=False) + "\n"


def _is_numeric(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "biuf" and bool(np.isfinite(array).all())


def _is_plain(value: Any) -> bool:
    kinds = float | int | np.number | np.ndarray | list | tuple
    return isinstance(value, kinds) and _is_numeric(value) and 0 < np.size(value) <= _LARGEST_SAVED


def _listed(value: Any) -> Any:
    """Plain numbers, with None for those that JSON lacks."""
    if isinstance(value, Mapping):
        return {name: _listed(part) for name, part in value.items()}
    return np.where(np.isfinite(value), value, np.array(None)).tolist()


def _read_json(path: str | os.PathLike[str]) -> Any:
    try:
        with Path(path).open("rb") as file:
            text = file.read(_LARGEST_FILE + 1)
        if len(text) > _LARGEST_FILE:
            raise ValueError(f"it is over {_LARGEST_FILE:,} bytes long")
        return json.loads(text)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a JSON file of parameters ({error}); it should be a saved fit.") from None

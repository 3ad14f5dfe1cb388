"""The one chain driver: it warms samplers up, keeps their draws, shows progress, and can be stopped at any time."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from smc.progress import Pace, Progress

Draws = dict[str, np.ndarray]  # by name; the first axis runs over chains


class Sampler(ABC):
    """One or more chains that move in step. It has its own generator, so its draws do not depend on where it runs."""

    n_warmup: int
    n_done = 0  # iterations so far, which the driver counts

    def prepare(self) -> int:
        """Work to do before the first step. Gives the number of the warm-up's iterations that it stands for."""
        return 0

    @abstractmethod
    def step(self, warming: bool) -> Draws:
        """One iteration. Gives what to keep, each `(chains, ...)`, which the driver copies unless `warming`."""


AnySampler = TypeVar("AnySampler", bound=Sampler)


@dataclass
class Driver(Generic[AnySampler]):
    """Advances samplers in rounds of about `seconds`, so that an interruption leaves all chains of one length.

    `each(function, samplers)` is like `map`, and may work on copies in other threads or processes.
    """

    samplers: list[AnySampler]
    label: str
    each: Callable[..., Iterable[tuple[AnySampler, Draws]]] = map
    seconds: float = 0.3
    unit: str = "draw"
    _rounds: list[Draws] = field(default_factory=list)

    def run(self, n_draws: int) -> Draws:
        """Go on until each chain has `n_draws` after its warm-up, and give them."""
        n_warmup = self.samplers[0].n_warmup
        total = n_warmup + n_draws
        done = self.samplers[0].n_done
        pace = Pace(self.seconds, first=1)
        with Progress(total - done, self.label, self.unit) as progress:
            while done < total:
                # The first draw is handed over at once, so that the warm-up is not lost with a long round.
                end = min(done + pace.begin(), total if done > n_warmup else n_warmup + 1)
                results = list(self.each(functools.partial(_advance, end), self.samplers))
                self.samplers = [sampler for sampler, _ in results]
                if end > n_warmup:
                    self._rounds.append(_joined([draws for _, draws in results], axis=0))
                count = min(sampler.n_done for sampler in self.samplers) - done
                done += count
                progress.advance(count)
                pace.end(count)
        return self.draws()

    def draws(self) -> Draws:
        """Those of the rounds that were finished, each `(chains, draws, ...)`; empty during the warm-up."""
        return _joined(self._rounds, axis=1) if self._rounds else {}


def _advance(end: int, sampler: AnySampler) -> tuple[AnySampler, Draws]:
    """Take a sampler to `end` iterations, and give it back with the draws that it made on the way."""
    kept: Draws = {}
    with np.errstate(all="ignore"):
        sampler.n_done = sampler.n_done or sampler.prepare()
        first = max(sampler.n_done, sampler.n_warmup)
        while sampler.n_done < end:
            place = sampler.n_done - first
            draw = sampler.step(place < 0)
            if place == 0:
                kept = {name: np.empty((len(v), end - first, *v.shape[1:]), v.dtype) for name, v in draw.items()}
            for name, array in kept.items():
                array[:, place] = draw[name]
            sampler.n_done += 1
    return sampler, kept


def _joined(parts: list[Draws], axis: int) -> Draws:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}

"""Arc reversal (Shachter, 1986), used to bring the evidence to the front of a Bayes net (Fung and Chang, 1989).

Bayes' rule turns the arc from a variable x, with parents a, to evidence e, whose other parents are b:

    P(e | a, b) = sum over x of P(x | a) P(e | x, b)        P(x | a, b, e) = P(x | a) P(e | x, b) / P(e | a, b)

Done for each variable, children first, this leaves the evidence with no parents. Forward draws are then draws of the
posterior, however unlikely the evidence. The price is that x gains the parents b, and so a larger table.
"""

from __future__ import annotations

import math

import numpy as np

from smc.errors import ImpossibleObservationError, UnsupportedError
from smc.sampling.elimination import given, log_sum, others, product
from smc.sampling.factors import Factor
from smc.sampling.markov_field import Graph

_MOST_ENTRIES = 2**24  # of all the new tables together
_MOST_PARENTS = 30  # NumPy 1 has at most 32 axes


def reverse_arcs(graph: Graph, clamped: np.ndarray) -> tuple[Graph, float]:
    """The network given the evidence, with its variables in the same places, and the evidence's log probability.

    In `graph`, factor v is the law of variable v given earlier ones.
    """
    laws = [given(factor, clamped) for factor in graph.factors]
    _check_sizes(graph, [scope for scope, _ in laws], clamped)
    evidence = [laws[v] for v in np.flatnonzero(clamped >= 0)]
    reversed_laws: list[Factor] = []
    for v, size in reversed(list(enumerate(graph.sizes))):
        if clamped[v] >= 0:
            reversed_laws.append(([v], np.eye(1, size, clamped[v])[0]))
            continue
        children = [factor for factor in evidence if v in factor[0]]
        parents = others([laws[v], *children], v)
        joint = product([laws[v], *children], [*parents, v], graph.sizes)
        marginal = log_sum(joint)
        if children:
            evidence = [factor for factor in evidence if v not in factor[0]] + [(parents, marginal)]
        # Parents that the evidence rules out are never drawn, so their rows may stay zero.
        reversed_laws.append(([*parents, v], np.exp(joint - np.nan_to_num(marginal, neginf=0.0)[..., None])))
    log_evidence = float(sum(logs for _, logs in evidence))
    if log_evidence == -math.inf:
        raise ImpossibleObservationError("The evidence is impossible: its probability is 0; check it and the tables.")
    return Graph(reversed(reversed_laws)), log_evidence


def _check_sizes(graph: Graph, scopes: list[list[int]], clamped: np.ndarray) -> None:
    """Follow the reversals on the scopes alone, so that too much work is refused before any is done."""
    evidence = [set(scopes[v]) for v in np.flatnonzero(clamped >= 0)]
    total = 0
    for v in np.flatnonzero(clamped < 0)[::-1].tolist():
        if not (children := [scope for scope in evidence if v in scope]):
            continue
        joint = set(scopes[v]).union(*children)
        evidence = [scope for scope in evidence if v not in scope] + [joint - {v}]
        total += (entries := math.prod(graph.sizes[k] for k in joint))
        if total > _MOST_ENTRIES or len(joint) - 1 > _MOST_PARENTS:
            raise UnsupportedError(
                f"Arc reversal would give {list(graph.places)[v]!r} {len(joint) - 1} parents and a table of"
                f" {entries:,} entries, which is too large: the new tables may hold {_MOST_ENTRIES:,} in all. Use"
                " method='gibbs' or 'likelihood_weighting'."
            )

"""Sequential sampling on Markov fields, and arc reversal, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.errors import ArgumentError, ImpossibleObservationError, UnsupportedError
from smc.sampling import BayesNet, MarkovField, sequential
from tests.sampling.checks import assert_calibrated, assert_estimates, assert_near
from tests.sampling.test_discrete import ALARM, CALLS, COIN, XOR, enumerated

pytestmark = pytest.mark.filterwarnings("error")


def grid(height, width, strength, seed=0):
    """A spin glass in a random field."""
    rng, cells = np.random.default_rng(seed), list(itertools.product(range(height), range(width)))
    pairs = [[(i, j), near] for i, j in cells for near in ((i + 1, j), (i, j + 1)) if near in cells]
    factors = [(pair, np.exp(strength * rng.normal() * (2 * np.eye(2) - 1))) for pair in pairs]
    return factors + [([cell], np.exp(0.3 * rng.normal(size=2))) for cell in cells]


@pytest.fixture
def small_messages(monkeypatch):
    """So that a field which can be enumerated is still too wide to be exact."""
    monkeypatch.setattr(sequential, "_LARGEST_MESSAGE", 2)


def test_a_tree_is_exact_at_any_size():
    table = np.array([[3.0, 1], [1, 3]]) * 1e-30
    field = MarkovField([([k, (k - 1) // 3], table) for k in range(1, 400)])
    found = field.log_partition(n=40, seed=0)
    assert_estimates(found, np.log(2) + 399 * np.log(4e-30), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_frustrated_grid_over_many_seeds(small_messages, shuffled):
    factors, evidence = grid(4, 4, 1.0), {(1, 2): 1}
    field = MarkovField(factors)
    order = [field.variables[k] for k in np.random.default_rng(0).permutation(16)] if shuffled else None
    p, mass = enumerated(factors, [(0, 0)], evidence)
    totals = [field.log_partition(evidence, n=2000, order=order, seed=seed) for seed in range(50)]
    assert_calibrated([(one.value, one.standard_error) for one in totals], np.log(mass))
    assert 1e-4 < totals[0].standard_error < 0.1
    answers = [field.query((0, 0), evidence, method="sequential", n=2000, order=order, seed=s) for s in range(50)]
    assert_calibrated([(one.probabilities[1], one.standard_error[1]) for one in answers], p[1])


@settings(derandomize=True, max_examples=20, deadline=None)
@given(seed=st.integers(0, 1000), largest=st.sampled_from([1, 4, 256]))
def test_random_fields_with_zeros(seed, largest):
    rng = np.random.default_rng(seed)
    sizes, factors = rng.integers(1, 4, 7), []
    for k in range(9):
        scope = [k] if k < 2 else [0, 1] if k == 2 else rng.choice(7, rng.integers(1, 4), replace=False).tolist()
        table = rng.random(sizes[scope]) * (rng.random(sizes[scope]) > 0.15)
        table.flat[0] = 1
        factors.append((scope, table))
    field = MarkovField(factors)
    p, mass = enumerated(factors, [0, 1], {1: 0})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sequential, "_LARGEST_MESSAGE", largest)
        assert_estimates(field.log_partition({1: 0}, n=4000, seed=seed), np.log(mass), 0.05)
        answer = field.query([0, 1], {1: 0}, method="sequential", n=4000, seed=seed)
    assert_near(answer.probabilities, answer.standard_error, p, 0.03)


def test_a_field_with_everything_observed():
    field = MarkovField([(["a", "b"], [[2, 1], [5, 0]])])
    assert field.log_partition({"a": 1, "b": 0}).value == pytest.approx(np.log(5))
    with pytest.raises(ImpossibleObservationError, match="No state"):
        field.log_partition({"a": 1, "b": 1})


def test_an_impossible_cycle_and_a_bad_order(small_messages):
    field = MarkovField([(pair, 1 - np.eye(2)) for pair in (["a", "b"], ["b", "c"], ["c", "a"])])
    with pytest.raises(ImpossibleObservationError, match="None of"):
        field.log_partition(n=100)
    for order, message in (("ab", "lacks 'c'"), ("abca", "twice"), ("abd", "no variable 'd'"), (3, "list of")):
        with pytest.raises(ArgumentError, match=message):
            field.log_partition(order=order)
    with pytest.raises(ArgumentError, match="sequential"):
        field.query("a", order="abc")


@pytest.mark.parametrize(
    ("nodes", "asked", "evidence"),
    [
        (ALARM, ["B", "E"], CALLS),
        (ALARM, ["J", "A"], {"A": 1, "E": 0}),
        (ALARM, ["M"], {}),
        (XOR, ["a", "b"], {"c": 1}),
    ],
)
def test_arc_reversal_matches_enumeration(nodes, asked, evidence):
    p, mass = enumerated(nodes, asked, evidence)
    answer = BayesNet(nodes).query(asked, evidence, "arc_reversal", 20_000, seed=0)
    assert_near(answer.probabilities, answer.standard_error, p, 0.004)
    assert_estimates(answer.log_evidence, np.log(mass), 1e-10)


def test_arc_reversal_finds_a_cause_that_weighting_never_draws():
    nodes = {"cause": ([], [1 - 1e-9, 1e-9]), "link": (["cause"], [[1, 0], [0.5, 0.5]])}
    nodes |= {k: (["link"], [[1 - 1e-3, 1e-3], [0, 1]]) for k in range(3)}
    nodes |= {k: ([], [1 - 1e-9, 1e-9]) for k in range(3, 60)}  # so that the evidence's probability underflows
    answer = BayesNet(nodes).query("cause", dict.fromkeys(range(60), 1), "arc_reversal", 20_000, seed=0)
    assert_near(answer.probabilities[1], answer.standard_error[1], 1 / 3, 0.004)
    assert answer.log_evidence.value == pytest.approx(np.log(1.5e-9) + 57 * np.log(1e-9))


def test_arc_reversal_refuses_the_impossible_and_the_huge():
    with pytest.raises(ImpossibleObservationError, match="impossible"):
        BayesNet(XOR).query("a", {"a": 1, "b": 1, "c": 1}, "arc_reversal")
    pairs = list(itertools.combinations(range(40), 2))
    nodes = dict.fromkeys(range(40), COIN) | {pair: (list(pair), XOR["c"][1]) for pair in pairs}
    with pytest.raises(UnsupportedError, match=r"39 parents.*too large"):
        BayesNet(nodes).query(0, dict.fromkeys(pairs, 0), "arc_reversal")

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc import ConvergenceWarning
from smc.errors import DegeneracyWarning, ImpossibleObservationError, SMCError
from smc.sampling import BayesNet, MarkovField
from tests.sampling.checks import assert_calibrated, assert_estimates, assert_near

pytestmark = pytest.mark.filterwarnings("error")
every_method = pytest.mark.parametrize("method", ["likelihood_weighting", "rejection", "gibbs"])

ALARM = {
    "J": (["A"], [[0.95, 0.05], [0.1, 0.9]]),
    "M": (["A"], [[0.99, 0.01], [0.3, 0.7]]),
    "A": (["B", "E"], [[[0.999, 0.001], [0.71, 0.29]], [[0.06, 0.94], [0.05, 0.95]]]),
    "B": ([], [0.999, 0.001]),
    "E": ([], [0.998, 0.002]),
}
XOR = {"a": ([], [0.3, 0.7]), "b": ([], [0.6, 0.4]), "c": (["a", "b"], [[[1, 0], [0, 1]], [[0, 1], [1, 0]]])}
CALLS, COIN = {"J": 1, "M": 1}, ([], [0.5, 0.5])


def enumerated(factors, asked, evidence):
    """The exact distribution of the variables asked about, and the mass of the evidence."""
    if isinstance(factors, dict):
        factors = [([*parents, name], table) for name, (parents, table) in factors.items()]
    sizes = {name: size for scope, table in factors for name, size in zip(scope, np.shape(table), strict=True)}
    factors = [*factors, *(([name], np.eye(sizes[name])[value]) for name, value in evidence.items())]
    axes = list(sizes).index
    terms = [part for scope, table in factors for part in (np.array(table), list(map(axes, scope)))]
    joint = np.einsum(*terms, list(map(axes, asked)))
    return joint / joint.sum(), joint.sum()


@every_method
def test_the_alarm_network_over_many_seeds(method):
    exact = enumerated(ALARM, "B", CALLS)[0][1]
    assert round(exact, 4) == 0.2842
    net, n = BayesNet(ALARM), 8000 if method == "gibbs" else 100_000
    answers = [net.query("B", evidence=CALLS, method=method, n=n, seed=seed) for seed in range(80)]
    assert_calibrated([(a.probabilities[1], a.standard_error[1]) for a in answers], exact)
    assert np.mean([a.standard_error[1] for a in answers]) < 0.035


@every_method
@settings(derandomize=True, max_examples=10, deadline=None)
@given(seed=st.integers(0, 1000))
def test_random_networks(method, seed):
    rng, nodes = np.random.default_rng(seed), {}
    sizes = rng.integers(2, 5, 6)
    for v, size in enumerate(sizes):
        parents = rng.permutation(v)[:3].tolist()
        nodes[v] = parents, rng.dirichlet(np.full(size, 2), sizes[parents])
    a, b, c, d = rng.permutation(6)[:4].tolist()
    exact, mass = enumerated(nodes, [a, b], {c: 1, d: 0})
    answer = BayesNet(nodes).query([a, b], {c: 1, d: 0}, method=method, seed=seed)
    assert_near(answer.probabilities, answer.standard_error, exact, 0.02)
    if method != "gibbs":
        assert_near(answer.log_evidence.value, answer.log_evidence.standard_error + 1e-9, np.log(mass), 0.03)


def test_ancestral_sampling():
    draws = BayesNet(XOR).sample(20_000, seed=0)
    assert (draws["c"] == draws["a"] ^ draws["b"]).all()
    assert_near(draws["c"].mean(), np.sqrt(0.54 * 0.46 / 20_000), 0.54, 0.004)


@pytest.mark.parametrize("method", ["likelihood_weighting", "rejection"])
def test_stopping_at_a_total_weight(method):
    answer, (exact, mass) = (
        BayesNet(ALARM).query("B", CALLS, method, seed=0, total_weight=600),
        enumerated(ALARM, "B", CALLS),
    )
    assert 600 - 1e-6 <= answer.n * np.exp(answer.log_evidence.value) < 601
    assert_near(answer.probabilities, answer.standard_error, exact, 0.02)
    assert_estimates(answer.log_evidence, np.log(mass), 0.05)


@every_method
def test_deterministic_tables_do_not_trap(method):
    answer = BayesNet(XOR).query("a", {"c": 1}, method=method, n=20_000, seed=0)
    assert_near(answer.probabilities, answer.standard_error, enumerated(XOR, "a", {"c": 1})[0], 0.005)


@every_method
def test_an_observed_variable_is_certain(method):
    answer = BayesNet(XOR).query("a", {"a": True}, method=method, n=100, seed=0)
    assert answer.probabilities.tolist() == [0, 1] and not answer.standard_error.any()


@pytest.mark.parametrize("method", ["likelihood_weighting", "gibbs"])
def test_much_evidence_does_not_underflow(method):
    nodes = {"cause": COIN, **{k: (["cause"], [[0.99, 0.01], [0.98998, 0.01002]]) for k in range(400)}}
    answer = BayesNet(nodes).query("cause", dict.fromkeys(range(400), 1), method=method, n=4000, seed=0)
    assert_near(answer.probabilities[0], answer.standard_error[0], 1 / (1 + 1.002**400), 0.01)


@every_method
def test_impossible_evidence(method):
    with pytest.raises(ImpossibleObservationError, match="impossible"):
        BayesNet({**XOR, "d": COIN}).query("d", {"a": 1, "b": 1, "c": 1}, method=method)


def test_few_agreeing_draws_warn():
    with pytest.warns(DegeneracyWarning, match="rests on about"):
        BayesNet(ALARM).query("B", CALLS, method="rejection", n=2000, seed=0)


def test_an_ising_grid():
    sites = [(i, j) for i in range(3) for j in range(3)]
    bonds = [(a, b) for a in sites for b in sites if (b[0] - a[0], b[1] - a[1]) in ((0, 1), (1, 0))]
    factors = [(bond, [[2, 1], [1, 2]]) for bond in bonds] + [([(0, 2)], [1, 3])]
    field, exact = MarkovField(factors), enumerated(factors, [(2, 2)], {(0, 0): 1})[0]
    answer = field.query((2, 2), {(0, 0): 1}, seed=0)
    assert_near(answer.probabilities, answer.standard_error, exact, 0.004)
    chains = field.sample(3000, {(0, 0): 1}, seed=0)
    assert chains.samples[0, 0].all() and chains.samples[2, 2].shape == (4, 3000)
    assert_near(chains.mean[2, 2], chains.standard_error[2, 2], exact[1], 0.01)


def test_many_hard_constraints_are_met_with_a_warning():
    factors = [([k, (k + 1) % 9], 1 - np.eye(4)) for k in range(9)]
    with pytest.warns(ConvergenceWarning, match="may not reach"):
        answer = MarkovField(factors).query(2, {0: 0}, n=20_000, seed=0)
    assert_near(answer.probabilities, answer.standard_error, enumerated(factors, [2], {0: 0})[0], 0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BayesNet({"a": (["b"], np.eye(2)), "b": (["a"], np.eye(2))}), "cycle, a -> b -> a"),
        (lambda: BayesNet({"a": COIN, "b": (["a"], [[0.5, 0.5], [0.5, 0.4]])}), "'b' given a=1 sum to 0.9"),
        (lambda: BayesNet({"a": ([], [1.5, -0.5])}), "none negative"),
        (lambda: BayesNet({"a": ([], [np.nan, 1])}), "finite"),
        (lambda: BayesNet({"a": COIN, "b": (["a"], [0.5, 0.5])}), "2 axes"),
        (lambda: BayesNet({"a": COIN, "b": (["a"], np.eye(3))}), "'a' has 2 values, but 3"),
        (lambda: BayesNet({"rain": COIN, "b": (["rian"], np.eye(2))}), "Did you mean 'rain'"),
        (lambda: BayesNet({"a": [0.5, 0.5]}), r"\(parents, table\)"),
        (lambda: BayesNet(ALARM).query("Q"), "no variable 'Q'"),
        (lambda: BayesNet(ALARM).query("B", {"J": 2}), "from 0 to 1"),
        (lambda: BayesNet(ALARM).query("B", {"J": -1}), "from 0 to 1"),
        (lambda: BayesNet(ALARM).query("B", method="gibs"), "Did you mean 'gibbs'"),
        (lambda: BayesNet(ALARM).query("B", CALLS, total_weight=1e9), "would take over"),
        (lambda: MarkovField([(["a", "a"], np.eye(2))]), "twice"),
        (lambda: MarkovField([np.eye(2)]), "pairs|axes"),
        (lambda: MarkovField({("a", "b"): np.zeros((2, 2))}).query("a"), "impossible"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(SMCError, match=message):
        call()

import itertools

import numpy as np
import pytest

from smc.errors import ArgumentError, ConvergenceWarning, ModelError, SMCWarning
from smc.sampling import Potts, potts_sweeps, standard_error
from tests.sampling.checks import assert_near

pytestmark = pytest.mark.filterwarnings("error")
every_method = pytest.mark.parametrize("method", ["gibbs", "swendsen_wang"])


def enumerated(logs, coupling):
    """Each pixel's probabilities, and the mean number of equal pairs."""
    height, width, n_labels = logs.shape
    z = np.array(list(itertools.product(range(n_labels), repeat=height * width))).reshape(-1, height, width)
    pairs = (z[:, 1:] == z[:, :-1]).sum((1, 2)) + (z[:, :, 1:] == z[:, :, :-1]).sum((1, 2))
    heights = logs[*np.indices((height, width)), z].sum((1, 2)) + coupling * pairs
    weights = np.exp(heights - heights.max()) / np.exp(heights - heights.max()).sum()
    return np.tensordot(weights, z[..., None] == np.arange(n_labels), 1), weights @ pairs


@every_method
@pytest.mark.parametrize(("shape", "coupling"), [((3, 3, 3), 0.8), ((2, 5, 2), 1.2), ((6, 1, 3), 0.5), ((1, 1, 2), 1)])
def test_it_matches_enumeration(method, shape, coupling):
    logs = np.random.default_rng(0).normal(size=shape) - 2000
    logs[0, 0, 0] = -np.inf
    p, pairs = enumerated(logs, coupling)
    found = Potts(logs, coupling=coupling).sample(8000, method=method, seed=0)
    assert_near(found.probabilities, found.standard_error + 1e-12, p, 0.02)
    assert_near(found.equal_pairs.mean(), standard_error(found.equal_pairs) + 1e-12, pairs, 0.1)
    assert found.n == 8000


def test_a_negative_coupling():
    logs = np.random.default_rng(0).normal(size=(3, 3, 2))
    found = Potts(logs, coupling=-0.7).sample(8000, seed=0)
    assert_near(found.probabilities, found.standard_error, enumerated(logs, -0.7)[0], 0.02)
    with pytest.raises(ArgumentError, match="0 or more"):
        Potts(logs, coupling=-0.7).sample(method="swendsen_wang")


def test_swendsen_wang_mixes_where_gibbs_locks():
    logs = 0.2 * np.random.default_rng(1).normal(size=(4, 4, 2))
    p, model = enumerated(logs, 5.0)[0], Potts(logs, coupling=5.0)
    assert 0.2 < p[0, 0, 0] < 0.8
    found = model.sample(8000, method="swendsen_wang", seed=0)
    assert_near(found.probabilities, found.standard_error, p, 0.012)
    with pytest.warns(ConvergenceWarning, match="swendsen_wang"):
        locked = model.sample(8000, n_chains=8, seed=0)
    assert locked.standard_error.min() > 0.1


@every_method
def test_a_noisy_image(method, tmp_path):
    i, j = np.indices((100, 120))
    truth = (np.hypot(i - 50, j - 50) < 30) + (j > 90) * 2
    image = truth + 0.7 * np.random.default_rng(0).normal(size=truth.shape)
    model = Potts(-0.5 * ((image[..., None] - np.arange(3)) / 0.7) ** 2, coupling=1.3)
    found = model.sample(40, method, 0, n_chains=2)
    assert (found.labels != truth).mean() < 0.02 < 0.25 < (image.round().clip(0, 2) != truth).mean()
    assert np.array_equal(found.probabilities, model.sample(40, method, 0, n_chains=2).probabilities)
    assert len(found.plot().axes) == 4


@pytest.mark.parametrize("after", [10, 700])
def test_ctrl_c_gives_what_was_reached(monkeypatch, after):
    sweep, calls = potts_sweeps.gibbs_sweep, itertools.count()

    def failing(*parts):
        if next(calls) == after:
            raise KeyboardInterrupt
        return sweep(*parts)

    monkeypatch.setattr(potts_sweeps, "gibbs_sweep", failing)
    with pytest.warns(SMCWarning, match="interrupted"):
        found = Potts(np.zeros((3, 3, 2))).sample(1000, seed=0)
    assert found.interrupted and 0 < found.n < 1000
    assert np.allclose(found.probabilities.sum(-1), 1)


@pytest.mark.parametrize(
    ("logs", "message"),
    [(np.zeros((4, 4)), "height, width, labels"), ([[[0, np.nan]]], r"pixel \(0, 0\)"), ("cat", "numbers"),
     ([[[0, 0], [-np.inf, -np.inf]]], r"pixel \(0, 1\)")],
)  # fmt: skip
def test_bad_tables(logs, message):
    with pytest.raises(ModelError, match=message):
        Potts(logs)

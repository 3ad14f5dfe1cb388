import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from smc.errors import ArgumentError, UnsupportedError
from smc.sampling import Chains, effective_sample_size, rhat, standard_error

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def autoregression(phi, shape, seed=0):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=shape), axis=1)


@pytest.mark.parametrize("n", [4, 7, 20, 501])
@pytest.mark.parametrize("phi", [-0.8, 0.0, 0.6, 0.99])
def test_diagnostics_match_arviz(phi, n):
    arviz = pytest.importorskip("arviz")
    smooth = autoregression(phi, (3, n))
    for draws in (smooth, np.exp(smooth), np.round(2 * smooth), smooth + np.arange(3)[:, None]):
        assert rhat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-9)
        assert effective_sample_size(draws) == pytest.approx(arviz.ess(draws), rel=1e-9)
        assert standard_error(draws) == pytest.approx(np.ravel(arviz.mcse(draws))[0], rel=1e-9)


def test_effective_size_of_an_autoregression():
    assert effective_sample_size(autoregression(0.8, (4, 20_000))) == pytest.approx(80_000 / 9, rel=0.1)


def test_rhat_sees_location_spread_and_drift():
    draws = autoregression(0, (4, 1000))
    odd = np.array([0, 0, 0, 1])[:, None]
    assert rhat(draws) < 1.01
    assert min(rhat(draws + odd), rhat(draws * (1 + 2 * odd)), rhat(draws[0] + np.linspace(0, 2, 1000))) > 1.05


def test_constant_chains_give_no_nan():
    assert (rhat(np.ones((2, 10))), effective_sample_size(np.ones((2, 10))), standard_error(np.ones(10))) == (1, 20, 0)
    assert rhat([[0] * 10, [1] * 10]) == np.inf


@pytest.mark.parametrize("draws", [[[1, 2, 3]], [[1, 2, 3, np.nan]], [[1, 2, 3, 4], [1]], "draws", np.ones((0, 9))])
def test_bad_draws(draws):
    with pytest.raises(ArgumentError, match="draws"):
        rhat(draws)


@pytest.fixture
def named():
    return Chains({"<rho>": autoregression(0.3, (4, 300)), "b": autoregression(0.3, (4, 300, 2), 1)})


def test_chains_by_name(named):
    table = named.summary()
    assert list(table.index) == ["<rho>", "b[0]", "b[1]"]
    assert table.loc["<rho>", "rhat"] == named.rhat["<rho>"] == rhat(named.samples["<rho>"])
    assert table.loc["b[1]", "ess"] == effective_sample_size(named.samples["b"][..., 1])
    assert table.loc["b[0]", "50%"] == np.median(named.samples["b"][..., 0])
    assert "b[1]" in repr(named) and "&lt;rho&gt;" in named._repr_html_() and not named.problems()


def test_chains_say_what_is_wrong():
    assert "disagree on x[1]" in repr(Chains(autoregression(0, (2, 200, 2)) + np.array([[[0, 0]], [[0, 3]]])))
    assert "too few" in repr(Chains(np.zeros((2, 0, 1))))


def test_plot_shows_every_chain(named):
    figure = named.plot()
    assert [axis.get_ylabel() for axis in figure.axes[::2]] == ["<rho>", "b[0]", "b[1]"]
    np.testing.assert_array_equal(figure.axes[4].lines[3].get_ydata(), named.samples["b"][3, :, 1])
    with pytest.raises(ArgumentError, match="Did you mean"):
        named.plot(names="rho")


def test_to_arviz(named):
    pytest.importorskip("arviz")
    np.testing.assert_array_equal(named.to_arviz().posterior["b"], named.samples["b"])


def test_to_arviz_without_arviz(named, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(UnsupportedError, match="pip install arviz"):
        named.to_arviz()

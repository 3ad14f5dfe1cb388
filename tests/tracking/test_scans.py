import numpy as np
import pytest
from scipy import stats

import smc
from smc.compiler.backend import jit
from smc.tracking import (
    ConstantVelocity,
    Position,
    Range,
    Reacquire,
    Scan,
    compose,
)
from tests.tracking.support import BOX, density

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")


@pytest.mark.parametrize("count", [0, 1, 2, 40])
@pytest.mark.parametrize("compile", [True, False])
def test_a_scan_has_the_likelihood_of_data_association(count, compile):
    scan = np.random.default_rng(count).normal(0, 4, (count, 2))
    # A normal prior makes the sum over the target's return exact: each return is N(0, 3^2 + 2^2).
    model = compose(ConstantVelocity(1), Scan(Position(2), 0.8, 3, BOX), initial_mean=0, initial_sd=3 * compile)
    pf = smc.ParticleFilter(model, 100_000 if compile else 2, seed=1, compile=compile)
    false = 3 / 100**2
    reports = stats.norm.pdf(scan, 0, np.hypot(3 * compile, 2)).prod(1).sum()
    exact = -3 + count * np.log(false) + np.log(0.2 + 0.8 * reports / false)
    assert pf.run([scan]).log_likelihood == pytest.approx(exact, abs=0.02 if compile else 1e-9)


def test_an_empty_scan_is_evidence_and_padding_is_not():
    scan, here = Scan(Position(2), 0.8, 3, BOX), [0, 0, 0, 0]
    assert density(scan, here, None) == 0
    assert density(scan, here, []) == pytest.approx(np.log(0.2) - 3)
    assert density(scan, here, [[1, 1], [np.nan, np.nan]]) == pytest.approx(density(scan, here, [[1, 1]]))
    assert density(scan, here, [1, 1]) == pytest.approx(density(scan, here, [[1, 1]]))
    clean = scan.replace(clutter=0)
    assert density(clean, here, [[1, 1]]) == pytest.approx(np.log(0.8) + stats.norm.logpdf([1, 1], 0, 2).sum())
    with pytest.raises(smc.ImpossibleObservationError):
        density(clean, here, [[1, 1], [2, 2]])
    with pytest.raises(smc.DataError, match=r"shape \(m, 2\)"):
        density(scan, here, [[1, 2, 3]])


@pytest.mark.slow
def test_simulated_scans_have_the_right_number_of_returns():
    model = compose(ConstantVelocity(0), Scan(Range(1), 0.6, 2, [(0, 100)]), initial_mean=[200, 0, 0, 0], initial_sd=0)
    record = model.simulate(1000, seed=0)
    returns = np.concatenate(record.y)
    assert np.sum(returns > 100) == pytest.approx(600, abs=4 * np.sqrt(240))
    assert np.sum(returns < 100) == pytest.approx(2000, abs=4 * np.sqrt(2000))
    assert np.isfinite(smc.ParticleFilter(model, 4).run(record[:20]).log_likelihood)


def test_scans_of_any_length_share_one_kernel():
    model = compose(
        ConstantVelocity(1),
        Scan(Position(2), 0.9, 1, BOX),
        initial_mean=0,
        initial_sd=1,
        reacquire=Reacquire(0.1, 0, 9),
    )
    pf = smc.ParticleFilter(model, 10, proposal="guided", seed=1)
    pf.run([np.zeros((2, 2))] * 2)
    before = jit.counts.total()
    pf.run([np.zeros((m, 2)) for m in (1, 3, 17)])
    assert jit.counts.total() == before

"""Every filter resumes bit for bit, refuses what does not fit, and opens the files of earlier releases."""

import datetime
import enum
import json

import numpy as np
import pytest

import smc
from smc.checkpoint import format as checkpoint
from smc.checkpoint import protocol
from tests.fixtures import checkpoints as kept
from tests.fixtures import own_states
from tests.fixtures.checkpoints import FILTERS, SMOOTHERS, TIMES, Y, build, drifting, shown, switching

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")


class Antenna(enum.Enum):
    FORE = 1


class Listening(smc.BatchModel):
    """Runs in Python, so that many kinds of row cost no compiling."""

    def sample_initial(self, n, step, rng):
        return rng.normal(size=(n, 1))

    def sample_transition(self, x, step, rng):
        return x + step.dt * rng.normal(size=x.shape) + (0 if step.u is None else np.sum(step.u))

    def log_observation(self, y, x, step):
        return -0.1 * (x[:, 0] - np.nansum(y)) ** 2


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def numbers(found):
    if isinstance(found, list):
        return [numbers(estimate) for estimate in found]
    names = ("mean", "cov", "ess", "mode_probabilities", "mean_se", "log_likelihood_se", "n_ancestors")
    return [np.asarray(getattr(found, name, None)).tolist() for name in names]


def resumes_at_every_point(make, calls, path):
    """Save before each call, and restore into a filter with another seed that has been used for other things."""
    unbroken, resumed, expected = make(1), make(2), []
    for k, call in enumerate(calls):
        unbroken.save(path.with_name(str(k)))
        expected.append(numbers(call(unbroken)))
    for start in range(len(calls)):
        resumed = make(3) if start == 3 else resumed
        resumed.restore(path.with_name(str(start)))
        resumed.save(path)
        assert path.read_bytes() == path.with_name(str(start)).read_bytes()
        assert [numbers(call(resumed)) for call in calls[start:]] == expected[start:]
        assert shown(resumed) == shown(unbroken)


OTHERS = {
    "jitter": lambda n, seed: smc.ParticleFilter(drifting(), n, move=smc.Jitter(), resampling="residual", seed=seed),
    "hamiltonian": lambda n, seed: smc.ParticleFilter(drifting(), n, move=smc.Hamiltonian(), seed=seed),
}


@pytest.mark.parametrize("name", FILTERS | OTHERS)
def test_a_filter_resumes_bit_for_bit(name, path):
    calls = [
        lambda f: f.predict(time=TIMES[0]),
        lambda f: f.update(Y[0]),
        lambda f: f.run(Y[1:4], times=TIMES[1:4]),
        lambda f: f.predict(time=TIMES[4]),
        lambda f: f.update(Y[4]),
        lambda f: f.update(Y[4] + 2),
        lambda f: f.step(None, time=TIMES[5]),
        lambda f: f.run(Y[6:], times=TIMES[6:]),
    ]
    resumes_at_every_point(lambda seed: (FILTERS | OTHERS)[name](64, seed), calls, path)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_a_smoother_resumes_bit_for_bit(name, path):
    calls = [lambda smoother, k=k: smoother.step(Y[k], time=TIMES[k]) for k in range(len(Y))]
    calls[5:5] = [smc.FixedLagSmoother.flush]
    resumes_at_every_point(lambda seed: build(name, seed), calls, path)


def test_rows_of_every_shape_are_kept(path):
    calls = [
        lambda f: f.run([[1.0, np.nan], None, np.zeros((0, 2))], u=[None, [1.0, 2.0], 0.5], sensors=["a", None, 3]),
        lambda f: f.predict(time=7.25, u=[[0.1, 0.2], [0.3, 0.4]]),
        lambda f: f.update(np.ones((3, 2)), sensor="scan"),
        lambda f: f.update([np.nan, 2.0]),
        lambda f: f.step(1.0, time=7.25),
        lambda f: f.step(1.0),
    ]
    resumes_at_every_point(lambda seed: smc.ParticleFilter(Listening(), 30, seed=seed), calls, path)


@pytest.mark.parametrize(
    "sensor", ["gps", "", "1", 1, 2**70, 1.5, True, None, b"\xff", ("mast", 2), Antenna.FORE, datetime.date.max]
)
def test_a_sensor_keeps_its_type(sensor, path):
    pf, resumed = smc.ParticleFilter(Listening(), 10), smc.ParticleFilter(Listening(), 10)
    pf.step([1.0, np.nan], sensor=sensor, u=[2.0])
    pf.save(path)
    resumed.restore(path)
    (situation, row), (saved_situation, saved_row) = resumed.internals.recent[0], pf.internals.recent[0]
    assert repr(situation) == repr(saved_situation)
    np.testing.assert_array_equal(row, saved_row)


@pytest.mark.parametrize("time", [TIMES[0], np.datetime64("2500-01-01T00:00:00.000001"), np.datetime64("1066-10-14")])
def test_dates_are_exact(time, path):
    pf, resumed = smc.ParticleFilter(Listening(), 10), smc.ParticleFilter(Listening(), 10)
    pf.run([0.0], times=[time])
    pf.save(path)
    resumed.restore(path)
    with pytest.raises(smc.DataError, match="earlier than the one before"):
        resumed.step(0.0, time=time - np.timedelta64(1, np.datetime_data(time.dtype)[0]))
    assert resumed.update(0.0).time == time


def test_options_that_shape_nothing_may_differ(path):
    """Without compiling, covariances are kept beside their factors."""
    pf = build("gibbs", 1)
    pf.run(Y[:4])
    pf.save(path)
    looped = smc.RaoBlackwellFilter(switching(), 64, move=smc.Gibbs(lag=2), compile=False, resampling="stratified")
    looped.restore(path)
    assert shown(looped) == shown(pf)
    looped.save(path)
    with checkpoint.reading(path, "RaoBlackwellFilter") as content:
        blocks = content["state"]["cloud"]["blocks"]
    assert np.allclose(blocks["kalman_covariance"].T, pf.covariances[:, *np.tril_indices(2)], rtol=1e-13)
    assert blocks["earlier_kalman_covariance"].shape == (6, 64)
    resumed = build("gibbs")
    resumed.restore(path)
    assert numbers(resumed.run(Y[4:])) == numbers(pf.run(Y[4:]))


def test_another_lag_is_refused(path):
    pf = build("moved")
    pf.step(0.0)
    pf.save(path)
    with pytest.raises(smc.CheckpointError, match=r"earlier_state \(4\), and this filter's hold .*earlier_state \(2\)"):
        smc.ParticleFilter(drifting(), 64, move=smc.Metropolis(lag=1)).restore(path)


@pytest.mark.parametrize(("make", "cause"), [
    (lambda: smc.KalmanFilter(drifting()), "state of a KalmanFilter, and this is a ParticleFilter"),
    (lambda: build("lagged_particle"), "state of a FixedLagSmoother"),
    (lambda: build("particle_modes"), "model SwitchingLinear, and this model is LinearGaussian"),
    (lambda: smc.ParticleFilter(drifting().replace(R=2), 64), "R was 2, and here is 1"),
    (lambda: smc.ParticleFilter(drifting(0.5), 64), "Q.q was 0.5, and here is 0.3"),
    (lambda: smc.ParticleFilter(drifting(), 65), "n_particles=65, and this filter has 64"),
])  # fmt: skip
@pytest.mark.parametrize("n_rows", [0, 2])
def test_a_refusal_names_the_cause_and_changes_nothing(make, cause, n_rows, path):
    other, pf, twin = make(), build("particle", 1), build("particle", 1)
    for y in Y[:n_rows]:
        other.step(y), pf.step(y), twin.step(y)
    other.save(path)
    with pytest.raises(smc.CheckpointError, match=rf"Cannot restore .*state\.npz: .*{cause}"):
        pf.restore(path)
    assert numbers(pf.run(Y)) == numbers(twin.run(Y))


@pytest.mark.parametrize(("spoil", "cause"), [
    (lambda state: state["cloud"]["modes"].reverse(), "its modes are"),
    (lambda state: state["cloud"]["blocks"].update(state=np.zeros((3, 64))), r"hold state \(3\)"),
    (lambda state: state["cloud"]["blocks"]["mode"].fill(2), "mode is out of range"),
    (lambda state: state["cloud"]["blocks"]["log_weight"].fill(np.nan), "weights are not finite"),
    (lambda state: state["cloud"]["blocks"].update(log_weight=np.zeros((1, 5))), "malformed"),
    (lambda state: state.update(random_key=-1), "random key"),
    (lambda state: state.update(recent_rows=[]), "latest row"),
    (lambda state: state.pop("position"), "no entry 'position'"),
])  # fmt: skip
def test_content_that_is_no_state_is_refused(spoil, cause, path):
    pf = build("switching", 1)
    pf.run(Y[:2])
    before, content = shown(pf), pf.internals.state_dict()
    spoil(content["state"])
    checkpoint.write(path, "RaoBlackwellFilter", content | {"extras": {}})
    with pytest.raises(smc.CheckpointError, match=cause):
        pf.restore(path)
    assert shown(pf) == before


def test_extras_share_the_file(path):
    pf, resumed = build("particle", 1), build("particle", 2)
    pf.step(0.0)
    protocol.save(pf.internals, path, {"lines": 12})
    assert protocol.restore(resumed.internals, path) == {"lines": 12}
    assert shown(resumed) == shown(pf)


@pytest.mark.parametrize("name", FILTERS | SMOOTHERS)
def test_a_version_1_file_opens_and_goes_on(name):
    thing, then = build(name), json.loads((kept.FOLDER / f"{name}.json").read_text())
    thing.restore(kept.FOLDER / f"{name}.npz")
    now = shown(thing)
    for part, value in then["shown"].items():
        worked_out = part in ("weights", "covariances")  # from what is stored, with this processor's round-off
        np.testing.assert_allclose(now[part], value, rtol=1e-12 * worked_out, atol=0, err_msg=part)
    # Later draws may differ between releases and processors. Two runs' means differ with a standard error of about
    # sqrt(2 / ESS) posterior deviations, each under 1.3; the ESS stays above 20.
    tolerance = 1e-10 if name.endswith("kalman") else 3 * 1.3 * np.sqrt(2 / 20)
    np.testing.assert_allclose(kept.go_on(thing), then["later"], atol=tolerance, rtol=0)
    assert thing.n_steps == len(Y)


@pytest.mark.parametrize("name", own_states.KINDS)
def test_a_version_1_file_with_a_state_of_its_own_opens_and_goes_on(name):
    kind, then = own_states.KINDS[name], json.loads((kept.FOLDER / f"{name}.json").read_text())
    (thing := kind.make(None)).restore(kept.FOLDER / f"{name}.npz")
    for found, expected in zip(own_states.go_on(name, thing), then["later"], strict=True):
        assert np.size(expected)
        np.testing.assert_allclose(found, expected, atol=kind.tolerance, rtol=0)

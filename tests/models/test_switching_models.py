import numpy as np
import pytest

import smc
from smc.models.business_cycle import BusinessCycle
from smc.models.change_points import ChangePoints
from smc.models.fault_diagnosis import FaultDiagnosis
from smc.models.maneuvering_target import ManeuveringTarget
from smc.models.terrain_navigation import TerrainNavigation

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning", "error::smc.SlowModelWarning")


@pytest.mark.parametrize(("proposal", "tolerance"), [("enumerate", 0.002), ("optimal", 0.12)])
def test_hamiltons_figures(proposal, tolerance):
    """The tolerances are four times the spread over seeds."""
    result = smc.RaoBlackwellFilter(BusinessCycle(), 20_000, proposal=proposal, seed=0).run(smc.datasets.load("gnp"))
    assert result.log_likelihood == pytest.approx(-181.26339, abs=tolerance)
    eviews = smc.datasets.table("gnp")["eviews_filtered_p1"].to_numpy()
    np.testing.assert_allclose(result.mode_probabilities[4:, 1], eviews[4:], atol=tolerance / 4)


def test_jumps_are_found_and_outliers_are_not_taken_for_them():
    level = np.repeat([110_000, 128_000, 121_000, 135_000], 100)
    y = level + np.random.default_rng(0).normal(0, 2000, 400)
    y[50:54] -= [20_000, 45_000, 30_000, 15_000]
    y[250] -= 30_000
    result = smc.RaoBlackwellFilter(ChangePoints(noise_sd=2000), 200, proposal="enumerate", seed=0).run(y)
    settled = np.arange(400) % 100 >= 12
    settled[50] = False  # until the next reading, a moderate outlier may as well be a jump
    assert abs(result.mean[:, 0] - level)[settled].max() < 2500
    assert (result.mode_probabilities[[51, 52, 53, 250], 2] > 0.7).all()


def test_a_left_turn_is_called_left_at_uneven_times():
    times = np.random.default_rng(0).uniform(0.5, 1.5, 30).cumsum()
    circle = 200 * np.column_stack([np.cos(0.15 * times), np.sin(0.15 * times)])
    result = smc.RaoBlackwellFilter(ManeuveringTarget(position_sd=2), seed=0).run(circle, times=times)
    assert result.mode_names[result.mode_probabilities[10:].mean(0).argmax()] == "left"
    np.testing.assert_allclose(np.hypot(*result.mean[10:, 2:].T), 30, atol=1)


@pytest.mark.parametrize("fault", ["stuck", "drifting", "leak"])
def test_each_fault_is_told_from_the_others(fault):
    model = FaultDiagnosis()
    k = model.mode_names.index(fault)
    forced = smc.SwitchingLinear(model.modes, lambda step: np.eye(4)[[k * (step.index >= 40)] * 4], [1, 0, 0, 0])
    result = smc.RaoBlackwellFilter(model, 200, proposal="enumerate", seed=0).run(forced.simulate(100, seed=0))
    assert result.mode_probabilities[:40, 0].mean() > 0.9
    assert result.mode_probabilities[70:, k].mean() > 0.8


def test_the_terrain_gives_the_position():
    path = TerrainNavigation().simulate(150, seed=0)
    result = smc.RaoBlackwellFilter(TerrainNavigation(), 5000, seed=0).run(path)
    errors = (result.mean - path.states)[75:]
    assert np.sqrt((errors[:, :2] ** 2).mean()) < 50  # from 200 at the start, and several times that with no map
    assert ((errors / result.std[75:]) ** 2).mean() < 3


def test_a_map_of_ones_own():
    model = TerrainNavigation(heights=[[0, 10], [20, 50]], cell=2)
    assert [model.height(1, 1), model.height(-5, 9), model.height(2, 1)] == [20, 10, 35]


@pytest.mark.parametrize("kind", [BusinessCycle, ChangePoints, FaultDiagnosis, ManeuveringTarget, TerrainNavigation])
def test_every_field_changes_the_likelihood(kind):
    model = kind()
    y = model.simulate(12, seed=0)
    values = {name: value for name, value in model.parameters.items() if np.ndim(value) == 0}
    models = [model, *(model.replace(**{name: 0.9 * value or 0.5}) for name, value in values.items())]
    options = {} if kind is TerrainNavigation else {"proposal": "enumerate"}
    assert len({smc.RaoBlackwellFilter(m, 200, seed=0, **options).run(y).log_likelihood for m in models}) == len(models)


def test_a_plain_particle_filter_refuses_given_rows():
    with pytest.raises(smc.UnsupportedError, match=r"given_rows; use smc\.RaoBlackwellFilter"):
        smc.ParticleFilter(BusinessCycle(), 10).step(1.0)

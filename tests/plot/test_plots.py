import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import smc
from smc.plot import animate, plot_many, plot_result, plot_simulation


def labels(figure):
    return [ax.get_ylabel() for ax in figure.axes]


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def band(ax):
    return np.concatenate([path.vertices[:, 1] for shape in ax.collections for path in shape.get_paths()])


@pytest.fixture(scope="module")
def nile():
    return smc.KalmanFilter(smc.models.LocalLevel()).run(smc.datasets.load("nile"))


@pytest.fixture(scope="module")
def robot():
    model = smc.models.RangeRobot(turn_rate=0.3)
    return smc.ParticleFilter(model, 2000, seed=0).run(model.simulate(40, seed=0), history=True)


def test_the_band_is_the_normal_interval_over_the_datas_own_index(nile):
    (ax,) = nile.plot(level=0.6827).axes
    np.testing.assert_array_equal(lines(ax)["mean"].get_xydata(), np.column_stack([range(1871, 1971), nile.mean]))
    assert band(ax).max() == pytest.approx((nile.mean + nile.std).max(), rel=1e-4)
    assert ax.get_xlabel() == "year"


def test_quantiles_make_the_band_where_there_are_some():
    result = smc.ParticleFilter(smc.models.Growth(), seed=1).run([1, 5, 3], quantiles=(0.9, 0.1))
    figure = result.plot()
    assert (band(figure.axes[0]).min(), band(figure.axes[0]).max()) == (result.quantiles.min(), result.quantiles.max())
    assert labels(figure) == ["x", "ESS"]


def test_a_planar_model_has_its_path_beside_the_truth(robot):
    figure = robot.plot()
    assert labels(figure) == ["x", "y", "heading", "error", "ESS", "y"]
    np.testing.assert_array_equal(lines(figure.axes[-1])["truth"].get_xydata(), robot.truth[:, :2])
    assert np.sqrt(np.mean(figure.axes[3].lines[0].get_ydata() ** 2)) == pytest.approx(robot.rmse())


def test_an_angle_is_not_joined_across_the_cut(robot):
    ax = robot.plot(states="heading").axes[0]
    drawn = lines(ax)["mean"].get_ydata()
    assert np.isnan(drawn).any()
    assert np.nanmax(abs(np.diff(drawn))) <= np.pi
    assert abs(band(ax)).max() <= np.pi


def test_modes_are_named_and_periods_are_dates():
    figure = smc.RaoBlackwellFilter(smc.models.BusinessCycle(), 50, seed=1).run(smc.datasets.load("gnp")).plot()
    assert [text.get_text() for text in figure.axes[-2].get_legend().get_texts()] == ["recession", "expansion"]
    assert figure.axes[0].lines[0].get_xdata()[0] == np.datetime64("1951-04-01")


def test_a_smoothed_result_is_drawn_with_its_filtered_one(nile):
    smoothed = smc.smooth(smc.KalmanFilter(smc.models.LocalLevel()), smc.datasets.load("nile"))
    drawn = lines(smoothed.plot().axes[0])
    np.testing.assert_allclose(drawn["filtered"].get_ydata(), nile.mean[:, 0])
    np.testing.assert_array_equal(drawn["smoothed"].get_ydata(), smoothed.mean[:, 0])


def test_one_row_and_awkward_names_can_be_drawn(tmp_path):
    model = smc.LinearGaussian(1, 1, 1, 1, 0, 1, states=[r"$\nope$"])
    result = smc.KalmanFilter(model).run(pd.Series([1.0], pd.to_datetime(["2024-03-14"])))
    plot_result(result, tmp_path / "one.png", title="$x^^$")
    assert Image.open(tmp_path / "one.png").format == "PNG"


def test_many_results_and_simulations_are_drawn(nile):
    assert list(lines(plot_many({"a": nile, "b": nile}).axes[0])) == ["a", "b"]
    made = smc.models.ManeuveringTarget().simulate(5, seed=1)
    assert labels(plot_simulation(made)) == ["x", "y", "vx", "vy", "mode", "observed", "y"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"states": "levl"}, "Did you mean"), ({"level": 95}, "level"), ({"truth": [1]}, "rows"), ({"path": "a"}, ".png")],
)
def test_bad_options_are_refused(nile, options, cause):
    with pytest.raises(smc.SMCError, match=cause):
        nile.plot(**options)


@pytest.mark.slow
def test_an_animation_shows_the_cloud_and_saves_as_a_gif(robot, nile, tmp_path):
    animation = animate(robot, tmp_path / "cloud.gif", max_frames=3, max_particles=2000)
    assert Image.open(tmp_path / "cloud.gif").n_frames == 3
    np.testing.assert_array_equal(
        animation._fig.axes[0].collections[0].get_offsets(), robot.history.particles[-1, :, :2]
    )
    assert "data:image/gif" in animate(robot, states="heading", max_frames=2)._repr_html_()
    with pytest.raises(smc.ArgumentError, match="history=True"):
        animate(nile)


@pytest.mark.slow
def test_matplotlib_loads_only_on_use_and_pyplot_never():
    code = (
        "import sys, smc.plot; assert 'matplotlib' not in sys.modules;"
        "figure = smc.KalmanFilter(smc.models.LocalLevel()).run([1, 2]).plot();"
        "assert figure._repr_png_()[1:4] == b'PNG' and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

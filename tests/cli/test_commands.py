import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc
from smc.cli.records import load_record
from smc.io.options import ReadOptions

MINE = """
import smc
from smc.cli.records import load_record
from smc.io.options import ReadOptions
from smc.distributions import Normal
print("loading")

class Walk(smc.Model):
    sd: float = 1.0
    def initial(self, step): return Normal(0, 1)
    def transition(self, x, step): return Normal(x, self.sd)
    def observation(self, x, step): return Normal(x, 1)

def level(q=1000.0, r=10000.0):
    return smc.LinearGaussian(1, q, 1, r, 0, 1e7)

wide = Walk(sd=3)
"""


def test_the_nile_gets_the_kalman_filter_and_its_published_likelihood(command):
    done = command("filter local_level nile")
    assert "KalmanFilter" in done.err
    assert done.figure("log-likelihood:") == -641.5856
    assert done.out.startswith("time,level,level_sd,log_likelihood_increment\n1871,")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("-n 2e2", {}),
        ("-n 200 --resampling residual --ess-threshold 1 --threads 2", {"resampling": "residual", "ess_threshold": 1}),
        ("-n 200 --proposal extended --auxiliary", {"proposal": "extended", "auxiliary": True}),
        ("-n 200 --move walk --move-steps 2 --diagnostics", {"move": "walk", "diagnostics": True}),
    ],
)
def test_flags_give_the_numbers_of_the_same_call_in_python(command, flags, options):
    if "move" in options:
        options = options | {"move": smc.Metropolis(steps=2, proposal="walk")}
    pf = smc.ParticleFilter(smc.models.LocalLevel(level_variance=900), 200, seed=5, **options)
    expected = pf.run(smc.datasets.load("nile"), quantiles=(0.1, 0.9)).to_dataframe().reset_index(drop=True)
    table = command(f"filter local_level nile --seed 5 --set level_variance=900 --quantiles 0.1,0.9 {flags}").table
    pd.testing.assert_frame_equal(table.drop(columns="time"), expected, rtol=1e-10, atol=0, check_dtype=False)


@pytest.mark.slow
def test_the_robot_is_found_with_default_flags(command):
    done = command("filter range_robot plaza --seed 0 -o plaza.csv --plot plaza.png")
    table, truth = pd.read_csv("plaza.csv"), smc.datasets.load("plaza").truth
    rmse = np.sqrt(np.mean(np.sum((table[["x", "y"]] - truth[:, :2]) ** 2, axis=1)))
    assert rmse < 0.45
    assert done.figure("RMSE against the truth:") == pytest.approx(rmse, abs=1e-3)
    assert not done.out
    assert Path("plaza.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_robot_is_smoothed_with_default_flags(command):
    assert command("smooth range_robot plaza --seed 0").figure("RMSE against the truth:") < 0.31


@pytest.mark.parametrize("name", smc.models.names())
def test_what_a_ready_model_simulates_reads_back_with_no_flags(command, name):
    command(f"simulate {name} -n 12 --seed 2 -o made.csv")
    made, simulation = pd.read_csv("made.csv"), smc.models.load(name).simulate(12, seed=2)
    np.testing.assert_allclose(made.filter(regex=r"^y\d*$"), simulation.observations, rtol=1e-10)
    done = command(f"filter {name} made.csv -n 200 --seed 2")
    assert list(done.table)[:3] == ["time", simulation.state_names[0], f"{simulation.state_names[0]}_sd"]
    assert len(done.table) == 12
    assert "RMSE" in done.err
    assert ("RaoBlackwell" in done.err) == isinstance(
        smc.models.load(name), smc.SwitchingLinear | smc.ConditionallyLinear
    )


def test_a_simulation_can_follow_a_record_with_its_inputs_sensors_and_gaps(command):
    command("simulate range_robot --like plaza -n 600 --seed 1 -o made.csv")
    made, plaza = pd.read_csv("made.csv"), smc.datasets.load("plaza")[:600]
    assert list(made) == ["time", "true_x", "true_y", "true_heading", "y", "u0", "u1", "sensor"]
    np.testing.assert_array_equal(made["y"].isna(), np.isnan(plaza.y))
    assert command("filter range_robot made.csv --seed 1").figure("RMSE against the truth:") < 1


def test_truth_is_matched_to_states_by_name(command):
    made = command("simulate bearings_only -n 10 --dt 0.5 --seed 2").table
    assert made["time"].iloc[-1] == 4.5
    made.to_csv("straight.csv", index=False)
    made[list(made)[::-1]].to_csv("reversed.csv", index=False)
    straight, turned = (command(f"filter bearings_only {name}.csv --seed 1") for name in ("straight", "reversed"))
    assert straight.figure("truth:") == turned.figure("truth:")


def test_modes_are_named_and_periods_label_the_rows(command):
    table = command("filter business_cycle gnp -n 200 --seed 1").table.set_index("time")
    assert table.loc["1974Q4", "p_recession"] > 0.9


def test_a_model_of_ones_own_may_be_a_class_a_function_or_an_instance(command):
    Path("mine.py").write_text(MINE)
    Path("y.csv").write_text("y\n1\n2\n4\n")
    by_class = command("filter mine.py:Walk y.csv --set sd=3 --seed 1")
    assert by_class.out.startswith("time,x,x_sd")
    assert "loading" in by_class.err
    assert command("filter mine.py:wide y.csv --seed 1").out == by_class.out
    assert command("filter mine.py y.csv --set sd=3 --seed 1").out == by_class.out
    assert command("filter mine.py:level nile --set q=1469.1 --set r=15099").figure("log-likelihood:") == -641.5856


def test_groups_are_filtered_apart_and_a_bad_one_does_not_lose_the_rest(command):
    Path("g.csv").write_text("id,t,y\na,0,3\nb,0,5\na,1,4\nb,2,6\nc,0,-1\n")
    table = command("filter local_level g.csv --group id --plot g.svg").table
    alone = smc.KalmanFilter(smc.models.LocalLevel()).run([5, 6])
    np.testing.assert_allclose(table[table["group"] == "b"]["level"], alone.mean[:, 0])
    done = command("filter epidemic g.csv --group id")
    assert list(done.table["group"]) == ["a", "a", "b", "b"]
    assert "The group c is left out" in done.err


def test_smoothing_with_a_lag_as_long_as_the_record_is_smoothing(command):
    whole, lagged = command("smooth local_level nile").table, command("smooth local_level nile --lag 100").table
    np.testing.assert_allclose(lagged[["time", "level", "level_sd"]], whole[["time", "level", "level_sd"]])
    assert whole["level"].iloc[0] == pytest.approx(1111.22, abs=0.01)


def test_a_simulated_transition_is_smoothed_by_its_genealogy_unless_another_method_is_asked_for(command):
    assert "genealogy" in command("smooth epidemic - --seed 1", "y\n3\n8\n26\n").err
    assert "--method genealogy" in command("smooth epidemic - --method backward", "y\n3\n8\n26\n", status=2).err


@pytest.mark.slow
def test_fitted_values_are_read_back(command):
    command("fit local_level nile --fit level_variance=0: --fit observation_variance=0: --set first_mean=5 -o fit.json")
    saved = json.loads(Path("fit.json").read_text())
    assert saved["parameters"] == pytest.approx({"level_variance": 1469.1, "observation_variance": 15099}, rel=0.01)
    again = command("smooth local_level nile --parameters fit.json")
    assert again.figure("log-likelihood:") == pytest.approx(saved["log_likelihood"], abs=1e-4)
    changed = command("filter local_level nile --parameters fit.json --set level_variance=1")
    assert changed.figure("log-likelihood:") < saved["log_likelihood"] - 5
    assert "not for Growth" in command("filter growth nile --parameters fit.json", status=2).err


@pytest.mark.slow
def test_iterated_filtering_with_a_profile(command):
    line = "fit local_level nile --fit level_variance=0: --fit observation_variance=0: --set level_variance=100"
    command(
        f"{line} --method iterated --starts 2 --profile observation_variance -n 300 --seed 0 -o fit.json --plot t.png"
    )
    assert command("filter local_level nile --parameters fit.json").figure("log-likelihood:") > -641.9
    saved = json.loads(Path("fit.json").read_text())
    assert saved["intervals"]["observation_variance"] == pytest.approx([9620, 22125], rel=0.06)
    assert Path("t.png").exists()
    assert "--method iterated" in command(f"{line} --starts 2", status=2).err
    assert "not among" in command(f"{line} --profile first_mean", status=2).err


def test_a_function_is_fitted_by_its_arguments(command):
    Path("mine.py").write_text(MINE)
    command("fit mine.py:level nile --fit q=0: --set r=15099 -o fit.json")
    assert command("filter mine.py:level nile --parameters fit.json").figure("log-likelihood:") == -641.5856


@pytest.mark.slow
def test_the_posterior_is_summarised_by_its_draws(command):
    line = "fit local_level nile --prior level_variance=Uniform(1000,2000) --draws 60 --chains 2 --seed 1"
    command(f"{line} --samples draws.csv -o fit.json")
    draws = pd.read_csv("draws.csv")
    assert draws.shape == (120, 3)
    assert draws["level_variance"].between(1000, 2000).all()
    assert smc.Fit.read_parameters("fit.json")["level_variance"] == pytest.approx(draws["level_variance"].mean())


def test_list_shows_every_model_and_data_set(command):
    assert {*smc.models.names(), *smc.datasets.names()} <= set(command("list").out.split())
    assert "rho=0.97" in command("list stochastic_volatility").out


def test_a_terminal_gets_the_table_only_if_it_asks(command, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert not command("filter local_level nile").out
    assert len(command("filter local_level nile -o -").table) == 100


def test_a_warning_is_one_line(command):
    lines = command("filter growth nile --seed 1").err.splitlines()
    assert [line[:16] for line in lines if "collapsed" in line] == ["warning: At step"]


def test_help_loads_nothing_heavy():
    code = (
        "import sys, smc.cli; assert smc.cli.main(['--version']) == smc.cli.main(['filter', '-h']) == 0;"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert smc.__version__ in done.stdout
    assert "date-order" in done.stdout


def test_a_data_set_takes_only_flags_that_agree_with_its_layout():
    agreeing = ReadOptions(time="time", group="MMSI", observe="latitude,longitude")
    assert len(load_record("harbor", agreeing, smc.models.Growth()).split()) == 37
    with pytest.raises(smc.ArgumentError, match="no use for --group"):
        load_record("harbor", ReadOptions(group="lat"), smc.models.Growth())


def test_standard_input_is_named_and_flags_come_without_their_python_names(command):
    message = command("smooth growth -", "a,b\n1,2\n", status=2).err
    assert message.startswith("error: standard input: ") and "--observe" in message and "Python" not in message

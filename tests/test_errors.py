import pickle

import pytest

import smc
from smc.cli.console import as_flag
from smc.errors import ModelError, at_step, in_context, spell, spelling


def test_an_error_keeps_the_first_step_and_context_that_it_is_given():
    error = at_step(at_step(in_context(in_context(ModelError("in short, no"), "A.transition"), "B"), 3), 4)
    for same in (error, pickle.loads(pickle.dumps(error))):
        assert (same.step, same.context, str(same)) == (3, "A.transition", "At step 3, in A.transition, in short, no.")


def test_a_filters_error_says_where_it_arose():
    class Shrinking(smc.models.Growth):
        def observation(self, x, step):
            return smc.distributions.Normal(x, 1.5 - step.index)

    with pytest.raises(smc.ParameterError) as caught:
        smc.ParticleFilter(Shrinking(), 10, seed=0, compile=False).run([0.0, 0.0, 0.0])
    assert (caught.value.step, caught.value.context) == (2, "Shrinking.observation")


def test_arguments_are_spelled_for_python_or_for_the_command_line():
    def spelled():
        return [spell("n_paths"), spell(u=...), spell(method="map"), spell(auxiliary=True), spell(scale=2)]

    with spelling(as_flag):
        assert spelled() == ["--paths", "--input", "--method map", "--auxiliary", "scale=2"]
    assert spelled() == ["n_paths", "u=", 'method="map"', "auxiliary=True", "scale=2"]

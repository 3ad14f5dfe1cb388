"""No two algorithms share a port, and no two stages their random numbers."""

import numpy as np
import pytest

from smc.compiler.runtime.kernel import compile_kernel
from smc.engine import registry
from smc.engine.recipe import Layout, Recipe
from smc.engine.stages import Apply, Plan, Weigh
from smc.filters.base import Filter
from tests.exact import Walk


class TwoDraws(Recipe):
    """Fills each of two rows by a stage of its own."""

    purposes = (None, None)

    def layout(self, situation, row):
        return Layout(("a", "b"), (False, False), 2, 2, self.n_particles)

    def plan(self, situation, layout):
        def drawing(row):
            kernel = compile_kernel(lambda lane: lane.write(registry.TARGET, row, lane.normal()))
            return Apply(kernel, fresh=row == 0, purpose=self.purposes[row])

        return Plan([drawing(0), drawing(1), Weigh(evidence=False)])


def test_stages_that_name_no_purpose_draw_independently():
    estimate = Filter(TwoDraws(Walk(), 10_000), {}, seed=1).step(None)
    assert estimate.cov == pytest.approx(np.eye(2), abs=4 * np.sqrt(2 / 10_000))


def test_a_purpose_that_is_named_twice_is_refused():
    recipe = TwoDraws(Walk(), 10)
    recipe.purposes = (None, registry.TRANSITION)
    with pytest.raises(RuntimeError, match="purpose 0"):
        Filter(recipe, {}).step(None)


@pytest.mark.parametrize("ports", [[registry.PATH, registry.PATH], [registry.SCRATCH], [registry.SPARE_PORTS[-1] + 1]])
def test_a_port_that_is_taken_is_refused(ports):
    with pytest.raises(RuntimeError, match="taken"):
        registry.joined_ports({port: np.zeros(1)} for port in ports)

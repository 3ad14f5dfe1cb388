"""Pictures of results. matplotlib loads only when one is drawn."""

from smc.plot.animation import animate
from smc.plot.results import plot_many, plot_result, plot_simulation

__all__ = ["animate", "plot_many", "plot_result", "plot_simulation"]

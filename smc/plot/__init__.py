"""Pictures of results. matplotlib loads only when one is drawn."""

from smc.plot._animation import animate
from smc.plot._results import plot_many, plot_result, plot_simulation

__all__ = ["animate", "plot_many", "plot_result", "plot_simulation"]

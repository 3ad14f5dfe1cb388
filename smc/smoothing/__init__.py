"""Estimates of each state from later observations too: from a whole record, or online after a fixed lag.

| algorithm | module |
|---|---|
| backward sampling (FFBSi), and the genealogy | `ffbsi.simulation` |
| the same with the linear states integrated out | `rao_blackwell` |
| the marginal smoother (FFBSm) | `marginal` |
| the most probable path (Viterbi) | `viterbi` |
| the Kalman (Rauch-Tung-Striebel) smoother | `rts` |
| the fixed-lag smoother | `fixed_lag` |

`passes` says which of them serve which filter.
"""

from smc.smoothing.api import smooth
from smc.smoothing.fixed_lag import FixedLagSmoother
from smc.smoothing.options import METHODS
from smc.smoothing.results import SmoothedResult

__all__ = ["METHODS", "FixedLagSmoother", "SmoothedResult", "smooth"]

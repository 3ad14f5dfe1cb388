"""Backward sampling, or forward filtering, backward simulation (FFBSi). Start at `simulation`."""

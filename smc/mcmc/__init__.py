"""The one Metropolis step and chain driver, with tuning and diagnostics."""

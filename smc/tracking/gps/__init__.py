"""The inside of `smc.track`. What is public is exported by `smc.tracking`."""

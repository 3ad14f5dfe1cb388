"""Iterated filtering (IF2; Ionides, Nguyen, Atchade, Stoev and King, 2015).

`swarm` is the filter whose particles carry parameters, which `varying` puts into the model. `search` makes its passes,
as `schedule` says after a `probe`, and `fitting` runs several searches and compares their ends.
"""

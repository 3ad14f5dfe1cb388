"""Runs users' Python on symbols, so that what it does is recorded on a tape.

arithmetic      functions (what each ufunc is on floats), kinds (and on each type), complexes; arrays, positions,
                picked, routines and formulas (NumPy on arrays of symbols)
control flow    source finds a function's syntax tree; statements, expressions, comprehensions, evaluation and scopes
                run it; flow takes both arms of a branch; loops and sequences keep a loop a loop; heap and merging join
                what the paths have changed
calls           calls (who is called how), standard (builtins and math), opaque (what has no compiled form)
the outside     outside (globals, and random numbers of the user's own), adapting (the way in)
"""

from smc.compiler.frontend import adapting as adapting  # and with it all the modules that fill in each other's tables

"""Runs users' Python on symbols, so that what it does is recorded on a tape.

arithmetic      functions (what each ufunc is on floats), kinds (and on each type), arrays, routines
control flow    source, expressions and statements read a function's syntax tree and run it; flow and loops take
                both arms of a branch and keep a loop a loop; heap and merging join what the paths have changed
calls           calls (who is called how), standard (builtins and math), opaque (what has no compiled form)
the outside     outside (globals, and random numbers of the user's own), adapting (the way in)
"""

from smc.compiler.frontend import adapting as adapting  # and with it all the modules that fill in each other's tables

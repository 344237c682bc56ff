"""Evaluate PyTensor graphs with NumPy, at once.

Compiling a graph to C or Numba takes longer than a whole fit. Our graphs are a few dozen operations
on long vectors, so calling NumPy for each loses little.

``graphs`` asks questions of a graph, and copies it. ``nodes`` gives the NumPy call for one node,
and ``program`` strings those together. ``rewriting`` makes a graph cheaper before it is run, with
``arithmetic`` for the plainest. ``branches`` finds what an ``ifelse`` may leave out, and
``foreign`` the operations that call code from outside.
"""

from pymc_spde.interpreter.branches import conditional_variables, gradients
from pymc_spde.interpreter.graphs import (
    dependents,
    is_constant,
    rebuilt,
    shared_stage,
    untraced,
)
from pymc_spde.interpreter.nodes import as_arrays
from pymc_spde.interpreter.program import Program, evaluate, node_function, numpy_function
from pymc_spde.interpreter.rewriting import (
    NUMPY_MODE,
    branches_decided,
    constants_folded,
    merged,
    simplified,
    with_data_fixed,
)

__all__ = [
    "NUMPY_MODE",
    "Program",
    "as_arrays",
    "branches_decided",
    "conditional_variables",
    "constants_folded",
    "dependents",
    "evaluate",
    "gradients",
    "is_constant",
    "merged",
    "node_function",
    "numpy_function",
    "rebuilt",
    "shared_stage",
    "simplified",
    "untraced",
    "with_data_fixed",
]

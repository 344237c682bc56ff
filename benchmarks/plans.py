"""Force the choices that a model's size would make, so that small models take every path."""

import contextlib
from dataclasses import replace
from unittest import mock

from pymc_spde.inference import sharing
from pymc_spde.inference.plan import Plan

# Between them, these give each choice both of its values.
PLANS = {
    "small": {
        "processes": 1,
        "newton_steps": False,
        "interpolated_factors": False,
        "gradient_moves": False,
    },
    "large": {
        "processes": 2,
        "newton_steps": True,
        "interpolated_factors": True,
        "gradient_moves": True,
    },
}


def forced(**choices):
    """Return a context in which every plan has these choices, and its processes start at once."""
    own = Plan.of
    stack = contextlib.ExitStack()
    stack.enter_context(
        mock.patch.object(Plan, "of", lambda *a, **k: replace(own(*a, **k), **choices))
    )
    stack.enter_context(mock.patch.multiple(sharing, _FORK_SECONDS=0.0, _SPAWN_SECONDS=0.0))
    return stack

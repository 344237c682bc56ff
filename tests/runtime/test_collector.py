"""Pausing the garbage collector leaves the user's setting as it was."""

import gc

import pytest

from pymc_spde._runtime.collector import collector_paused


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_setting_is_restored_after_nested_blocks_and_an_error(was_enabled):
    seen = []

    @collector_paused()
    def failing():
        with collector_paused():
            seen.append(gc.isenabled())
        seen.append(gc.isenabled())
        raise KeyError

    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError):
            failing()
        assert [*seen, gc.isenabled()] == [False, False, was_enabled]
    finally:
        gc.enable()

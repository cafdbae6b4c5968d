"""Pausing the garbage collector leaves the user's own settings as they were."""

import gc

import pytest

from shelljax.engine.garbage import importing


@pytest.mark.parametrize("collecting", [True, False])
def test_an_import_leaves_the_collector_on_or_off_and_frozen_objects_frozen(collecting):
    gc.freeze()
    (gc.enable if collecting else gc.disable)()
    try:
        with importing():
            assert not gc.isenabled()
        assert gc.isenabled() == collecting
        assert gc.get_freeze_count()
    finally:
        gc.enable()
        gc.unfreeze()


def test_what_an_import_makes_is_not_left_frozen():
    gc.unfreeze()
    with importing():
        made = [[]]
    assert not gc.get_freeze_count()
    assert any(one is made for one in gc.get_objects())

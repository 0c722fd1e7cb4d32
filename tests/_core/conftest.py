"""These tests collect often, so spare the collector all that was there before them."""

import gc

import pytest


@pytest.fixture(autouse=True, scope="module")
def _frozen_heap():
    gc.freeze()
    yield
    gc.unfreeze()
    gc.collect()
    gc.freeze()  # again, or a full collection could stall any later test for a tenth of a second

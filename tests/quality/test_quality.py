"""Whole trained models stay as close to their dense selves as the method can keep them.

Each limit lies between what the method reaches and what it reaches with a step switched off.
`benchmarks/guards.py` measures both.
"""

import pytest

from tests.quality import cases

pytestmark = pytest.mark.slow
LIMITS = {
    cases.convolutional: 0.013,
    cases.encoder: 0.064,
    cases.transformer: 0.04,
    cases.language: 0.148,
}


def test_a_convolutional_network():
    assert cases.convolutional() < LIMITS[cases.convolutional]


@pytest.mark.hub
def test_an_encoder():
    assert cases.encoder() < LIMITS[cases.encoder]


@pytest.mark.hub
def test_a_vision_transformer():
    assert cases.transformer() < LIMITS[cases.transformer]


@pytest.mark.hub
def test_a_language_model():
    assert cases.language() < LIMITS[cases.language]

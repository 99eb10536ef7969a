"""Comparing channels."""

import numpy as np


def assert_near(found, expected, share):
    assert np.linalg.norm(np.asarray(found) - expected) < share * np.linalg.norm(expected)

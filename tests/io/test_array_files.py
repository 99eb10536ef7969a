"""Files of arrays on drives that cannot lock them."""

import h5py
import numpy as np
import pytest

from torchra.io.array_files import ArrayFile


def test_a_matlab_file_that_cannot_be_locked_is_read(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    path = tmp_path / "paths.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["gain"] = [[1.0, 2.0]]
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        np.testing.assert_array_equal(ArrayFile(path).read(["gain"])["gain"], [[1], [2]])

"""Named arrays from `.npz` and `.mat` files: shapes first, values only on request, and never a pickle."""

import math
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchra.errors import InputError, require
from torchra.io.limits import MAX_ARRAY_FILE_BYTES
from torchra.io.text import check_file

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_WORD_BYTES = 128
_Shapes = dict[str, tuple[int, ...] | None]


class ArrayFile:
    """A file of arrays. `shapes` holds what it declares; a variable that is not numeric has the shape None.

    In an `.npz` file, the arrays that `worded` names may hold short words.
    """

    def __init__(self, path: Path, max_bytes: int = MAX_ARRAY_FILE_BYTES, worded: Collection[str] = ()) -> None:
        check_file(path, max_bytes)
        self._worded = worded
        self.path = path
        self._max_bytes = max_bytes
        with path.open("rb") as stream:
            head = stream.read(520)
        self._kind = "npz" if head.startswith(b"PK") else "hdf5" if b"\x89HDF" in (head[:4], head[512:516]) else "mat"
        self.from_matlab = self._kind != "npz"
        require(
            self._kind != "mat" or path.suffix.lower() == ".mat" or head.startswith(b"MATLAB"),
            f"{path}: this is neither an .npz nor a .mat file; write it with numpy.savez or MATLAB's save",
        )
        with self._reading():
            self.shapes = {"npz": self._npz_shapes, "mat": self._mat_shapes, "hdf5": self._hdf5_shapes}[self._kind]()

    def read(self, names: Collection[str]) -> dict[str, np.ndarray]:
        size = 0
        for name in names:
            shape = self.shapes[name]
            require(
                shape is not None,
                f"{self.path}: '{name}' is not a plain numeric array; save it as one, not as a pickle or cell",
            )
            size += 8 * math.prod(shape or ())
        require(
            size <= self._max_bytes,
            f"{self.path}: its arrays declare {size >> 30:,} GiB, over the limit of {self._max_bytes >> 30}; split it",
        )
        with self._reading():
            if self._kind == "npz":
                with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                    return {name: archive[name] for name in names}
            if self._kind == "mat":
                import scipy.io

                variables = scipy.io.loadmat(self.path, variable_names=list(names))
                return {name: variables[name] for name in names}
            with self._open_hdf5() as file:
                stored = {name: np.asarray(file[name]).T for name in names}
            return {name: v["real"] + 1j * v["imag"] if v.dtype.names else v for name, v in stored.items()}

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        # The three readers raise a dozen unrelated types for a damaged file.
        except Exception as error:
            raise InputError(
                f"{self.path}: the file is damaged or cut short ({error}); write or copy it again"
            ) from None

    @contextmanager
    def _open_hdf5(self) -> Iterator[Any]:
        import h5py

        # Given a name, HDF5 locks the file, which fails on some network drives. Given a stream, it does not.
        with self.path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file

    def _npz_shapes(self) -> _Shapes:
        shapes: _Shapes = {}
        with zipfile.ZipFile(self.path) as archive:
            for member in archive.infolist():
                if not member.filename.endswith(".npy"):
                    continue
                with archive.open(member) as stream:
                    old = np.lib.format.read_magic(stream) == (1, 0)
                    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    shape, _, dtype = header(stream)
                name = member.filename.removesuffix(".npy")
                has_words = name in self._worded and dtype.kind in "US" and dtype.itemsize <= _WORD_BYTES
                shapes[name] = shape if dtype.kind in "biufc" or has_words else None
        return shapes

    def _mat_shapes(self) -> _Shapes:
        import scipy.io

        listed = scipy.io.whosmat(self.path)
        return {name: shape if kind.startswith(_MATLAB_NUMBERS) else None for name, shape, kind in listed}

    def _hdf5_shapes(self) -> _Shapes:
        """MATLAB's -v7.3 files hold their axes in reverse order."""
        import h5py

        shapes: _Shapes = {}
        with self._open_hdf5() as file:
            for name in file:
                item: Any = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
                plain = isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual
                numeric = plain and (item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"))
                shapes[name] = item.shape[::-1] if numeric else None
        return shapes

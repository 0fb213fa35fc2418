"""Many small arrays in one block of bytes, so that a single copy resets them all."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Image:
    """Some arrays by name, as they are before any run."""

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.names = tuple(arrays)
        self._places: dict[str, tuple[tuple[int, ...], np.dtype[Any], int]] = {}
        content = b""
        for name, array in arrays.items():
            self._places[name] = array.shape, array.dtype, len(content)
            content += array.tobytes() + bytes(-array.nbytes % 8)
        self._bytes = np.frombuffer(content, np.uint8)

    def copy(self, names: Iterable[str]) -> tuple[NDArray[np.uint8], list[NDArray[Any]]]:
        """A block of its own, and some of the arrays as views of that."""
        block, places = self._bytes.copy(), map(self._places.__getitem__, names)
        return block, [np.ndarray(shape, dtype, block, offset) for shape, dtype, offset in places]

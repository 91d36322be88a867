"""Where an array's data are. A fit of one series asks this a hundred times."""

import ctypes
from typing import Any

import numpy as np

_word_at = ctypes.c_size_t.from_address
_HEADER = object.__basicsize__


def _from_object(array: Any) -> int:
    """NumPy's binary interface has the pointer right after the object's header."""
    return _word_at(id(array) + _HEADER).value


def _from_interface(array: Any) -> int:
    """Eight times slower."""
    return array.ctypes.data


_probe = np.empty(2)[1:]
address_of = _from_object if _from_object(_probe) == _from_interface(_probe) else _from_interface

"""One cache, of a bounded size, for the matrices and grids that operators keep on a device."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import Any, ParamSpec

from napari_rpnn.events import T

P = ParamSpec("P")
_MOST_BYTES = 2**27
_ENTRY_BYTES = 2**11
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = Lock()
_bytes = 0


def cached(function: Callable[P, T]) -> Callable[P, T]:
    """Keep a function's latest results. Its arguments are positional, and its results are never changed."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        global _bytes
        key = (function, args)
        with _lock:
            if (entry := _entries.get(key)) is not None:
                _entries.move_to_end(key)
                return entry[0]
        result = function(*args, **kwargs)
        size = _ENTRY_BYTES + _size(result)
        with _lock:
            if key not in _entries and size < _MOST_BYTES // 4:
                _entries[key] = (result, size)
                _bytes += size
                while _bytes > _MOST_BYTES:
                    _, (_, oldest_size) = _entries.popitem(last=False)
                    _bytes -= oldest_size
        return result

    return call


def clear() -> None:
    global _bytes
    with _lock:
        _entries.clear()
        _bytes = 0


def _size(value: object) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple | list) else getattr(value, "nbytes", 0)

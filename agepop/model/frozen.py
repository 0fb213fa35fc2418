"""A read-only mapping that, unlike `types.MappingProxyType`, can be pickled."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

T = TypeVar("T")


class FrozenMap(Mapping[str, T]):
    def __init__(self, items: Mapping[str, T]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> T:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __or__(self, changes: Mapping[str, T]) -> "FrozenMap[T]":
        return FrozenMap({**self._items, **changes})

    def __repr__(self) -> str:
        return repr(self._items)

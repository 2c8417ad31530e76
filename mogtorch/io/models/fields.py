"""One table of a TOML file, read with a check on every key."""

from collections.abc import Collection
from typing import Any

from mogtorch.errors import InputError
from mogtorch.names import nearest

_KINDS: dict[Any, str] = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a table",
}


class Fields:
    def __init__(self, table: Any) -> None:
        if not isinstance(table, dict):
            raise InputError(f"expected a table of keys, but got {table!r:.60}")
        self.table = table

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def allow(self, keys: Collection[str]) -> None:
        for key in self.table:
            if key not in keys:
                raise InputError(f"the key {key!r} is unknown here; {nearest(key, keys, 'keys')}")

    def get(self, key: str, kind: type | None = None, default: Any = None) -> Any:
        return self.need(key, kind) if key in self.table else default

    def need(self, key: str, kind: type | None = None) -> Any:
        if key not in self.table:
            raise InputError(f"the key {key!r} is missing")
        value = self.table[key]
        if kind is float and type(value) is int and abs(value) < 1e308:
            return float(value)
        if kind is not None and type(value) is not kind:
            raise InputError(f"{key!r} must be {_KINDS[kind]}, but got {value!r:.60}")
        return value

    def names(self, key: str) -> list[str]:
        value = self.table.get(key, [])
        names = [value] if isinstance(value, str) else value
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(f"{key!r} must be a list of names in quotes, but got {value!r:.60}")
        return names

    def numbers(self, key: str) -> list[float]:
        return [Fields({key: entry}).need(key, float) for entry in self.need(key, list)]

"""Turns a run into plain JSON values and back, without importing or calling anything it names."""

from __future__ import annotations

import base64
import dataclasses
import inspect
import math
import zlib
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from spsainfer._checks import show
from spsainfer._storage.classes import BUILT_IN
from spsainfer.projections import Region

_NAMES = {cls: name for name, cls in BUILT_IN.items()}
_SEQUENCES: dict[str, Any] = {"tuple": tuple, "set": set}
_NUMERIC = "biufc"


def _name(thing: Any) -> str:
    """The name that a user's class or function is saved under. It survives a change of module."""
    return str(getattr(thing, "__name__", type(thing).__name__))


def _fields(value: Any) -> dict[str, Any] | None:
    if attrs.has(type(value)):
        return {field.name: getattr(value, field.name) for field in attrs.fields(type(value))}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    kind: Any = type(value)
    if kind.__new__ is not object.__new__ or kind is object:
        return None  # its state may live where attributes do not show it
    state: Any = object.__getstate__(value)
    parts = state if isinstance(state, tuple) else [state]
    return {name: item for part in parts for name, item in (part or {}).items()}


class Encoder:
    def __init__(self) -> None:
        self._objects: dict[int, int] = {}
        self._functions: dict[str, list[Any]] = {}

    def __call__(self, value: Any, where: str = "run") -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"float": str(value)}
        if kind is list:
            return [self(item, where) for item in value]
        if kind in (tuple, set):
            return {kind.__name__: [self(item, where) for item in value]}
        if kind is dict:
            return {"dict": [[self(k, where), self(v, where)] for k, v in value.items()]}
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in _NUMERIC:
            return self._array(value)
        if isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.PCG64:
            return {"pcg64": self(dict(value.bit_generator.state))}
        if isinstance(value, Region):
            return {"region": None}
        if id(value) in self._objects:
            return {"same": self._objects[id(value)]}
        fields = None if inspect.isroutine(value) or inspect.isclass(value) else _fields(value)
        if fields is not None:
            self._objects[id(value)] = number = len(self._objects)
            tag = {"class": _NAMES[kind]} if kind in _NAMES else {"custom": _name(kind)}
            saved = {name: self(item, f"{_name(kind)}.{name}") for name, item in fields.items()}
            return tag | {"number": number, "fields": saved}
        if callable(value):
            known = self._functions.setdefault(_name(value), [])
            if value not in known:
                known.append(value)
            return {"function": _name(value), "number": known.index(value)}
        raise TypeError(
            f"{where} cannot be saved: it is {show(value)}. Parts and their states may hold "
            "numbers, text, arrays, lists, tuples, sets, dicts, functions and plain objects."
        )

    @staticmethod
    def _array(value: Any) -> Any:
        array = np.asarray(value, dtype=value.dtype.newbyteorder("<"))
        # The layout decides the order of BLAS's sums, and so the last bit of later results.
        order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        return {
            "array": base64.b64encode(zlib.compress(array.tobytes(order), 1)).decode(),
            "dtype": array.dtype.str,
            "shape": None if isinstance(value, np.generic) else list(array.shape),
            "order": order,
            "writeable": array.flags.writeable,
        }


class MissingPart(ValueError):
    """The file is sound, but needs one of the user's classes or functions."""


class Decoder:
    def __init__(self, custom: Iterable[Any]) -> None:
        self.region: Region | None = None
        self._objects: dict[int, Any] = {}
        self._custom: dict[str, list[Any]] = {}
        for thing in custom:
            self._custom.setdefault(_name(thing), []).append(thing)

    def __call__(self, saved: Any) -> Any:
        match saved:
            case list():
                return [self(item) for item in saved]
            case {"float": text}:
                return float(text)
            case {"tuple": items} | {"set": items}:
                return _SEQUENCES[next(iter(saved))](self(items))
            case {"dict": pairs}:
                return {self(key): self(value) for key, value in pairs}
            case {"array": _}:
                return self._array(saved)
            case {"pcg64": state}:
                bits = np.random.PCG64()
                bits.state = self(state)
                return np.random.Generator(bits)
            case {"region": _}:
                return self.region
            case {"same": number}:
                return self._objects[number]
            case {"function": name, "number": number}:
                return self._supplied(name, number)
            case {"class": name}:
                return self._object(BUILT_IN[name], saved)
            case {"custom": name}:
                given = self._supplied(name, 0)
                return self._object(given if inspect.isclass(given) else type(given), saved)
            case dict():
                raise KeyError(f"unknown entry {show(saved)}")
        return saved

    def _supplied(self, name: str, number: int) -> Any:
        given = self._custom.get(name, [])
        if number >= len(given):
            raise MissingPart(
                f"the run uses your own {name!r}, and a file never names code to import: "
                f"pass it as load(path, custom=[...])"
            )
        return given[number]

    def _object(self, cls: Any, saved: Any) -> Any:
        if attrs.has(cls) and set(saved["fields"]) != set(attrs.fields_dict(cls)):
            raise MissingPart(
                f"{cls.__name__} was saved with the fields {sorted(saved['fields'])}, "
                f"but now has {sorted(attrs.fields_dict(cls))}"
            )
        fields = {name: self(item) for name, item in saved["fields"].items()}
        if issubclass(cls, tuple):
            made = tuple.__new__(cls, fields.values())
        else:
            made = object.__new__(cls)
            for name, value in fields.items():
                object.__setattr__(made, name, value)
        self._objects[saved["number"]] = made
        return made

    @staticmethod
    def _array(saved: Any) -> Any:
        dtype, shape = np.dtype(saved["dtype"]), saved["shape"]
        if dtype.kind not in _NUMERIC:
            raise KeyError(f"an array of type {dtype}")
        size = math.prod(shape or ()) * dtype.itemsize
        raw = zlib.decompressobj().decompress(base64.b64decode(saved["array"]), size + 1)
        array = np.frombuffer(raw, dtype).reshape(shape or (), order=saved["order"]).copy("K")
        array.flags.writeable = saved["writeable"]
        return array[()] if shape is None else array

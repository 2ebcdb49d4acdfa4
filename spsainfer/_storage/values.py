"""Numbers, arrays and generators as JSON, exactly."""

from __future__ import annotations

import base64
import math
import zlib
from typing import Any

import numpy as np

NUMERIC = "biufc"
BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
# A flat array of up to this many numbers is written out. Others are packed.
MOST_LISTED = 64


def array_as_json(value: Any) -> dict[str, Any]:
    array = np.asarray(value, dtype=value.dtype.newbyteorder("<"))
    # The layout decides the order of BLAS's sums, and so the last bit of later results.
    order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
    short = array.ndim < 2 and array.size <= MOST_LISTED and array.itemsize <= 8
    data: Any = array.ravel().tolist() if short and array.dtype.kind != "c" else None
    if data is None or not all(map(math.isfinite, data)):
        data = base64.b64encode(zlib.compress(array.tobytes(order), 1)).decode()
    return {
        "$array": data,
        "dtype": array.dtype.str,
        "shape": None if isinstance(value, np.generic) else list(array.shape),
        "order": order,
        "writeable": array.flags.writeable,
    }


def declared_size(saved: dict[str, Any]) -> int:
    return int(abs(math.prod(saved["shape"] or ())) * np.dtype(saved["dtype"]).itemsize)


def array_from_json(saved: dict[str, Any]) -> Any:
    data, dtype, shape = saved["$array"], np.dtype(saved["dtype"]), saved["shape"]
    if dtype.kind not in NUMERIC:
        raise KeyError(f"an array of type {dtype}")
    if isinstance(data, str):
        size = declared_size(saved)
        flat = np.frombuffer(
            zlib.decompressobj().decompress(base64.b64decode(data), size + 1), dtype
        )
    else:
        flat = np.array(data, dtype)
    array = flat.reshape(shape or (), order=saved["order"]).copy("K")
    array.flags.writeable = saved["writeable"]
    return array[()] if shape is None else array


def generator_state(generator: np.random.Generator) -> dict[str, Any]:
    """Its own state, and that of the seed sequence from which it spawns others."""
    bits: Any = generator.bit_generator
    return {"bits": dict(bits.state), "seeds": getattr(bits.seed_seq, "state", None)}


def generator_from(bits: dict[str, Any], seeds: dict[str, Any] | None) -> np.random.Generator:
    if bits["bit_generator"] not in BIT_GENERATORS:
        raise KeyError(f"a generator of kind {bits['bit_generator']!r}")
    sequence = np.random.SeedSequence(**seeds) if seeds else None
    made = getattr(np.random, bits["bit_generator"])(sequence)
    made.state = bits
    return np.random.Generator(made)

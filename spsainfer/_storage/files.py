"""The file around a saved run: its header, its checksum, and writing it atomically."""

from __future__ import annotations

import hashlib
import json
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from spsainfer._core.run import Run, region_of
from spsainfer._files import write_atomically
from spsainfer._storage.codec import Decoder, Encoder, MissingPart

FORMAT = "spsainfer-run"
VERSION = 1
LONGEST_HEADER = 1024


def dumps(run: Run) -> bytes:
    encode = Encoder()
    # What the geometry is rebuilt from comes first, because the states refer to it.
    setting = encode([run.ledger.engine.parts.projection, run.x0, run.space])
    body = json.dumps({"setting": setting, "run": encode(run)}, separators=(",", ":")).encode()
    header = {"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(body).hexdigest()}
    return json.dumps(header).encode() + b"\n" + body + b"\n"


def _header(line: bytes, source: str) -> dict[str, Any]:
    try:
        header = json.loads(line[:LONGEST_HEADER])
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{source} is not a saved spsainfer run, or its first line is damaged")
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} is damaged: its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this spsainfer reads "
            f"({VERSION}): upgrade spsainfer"
        )
    return header


def loads(data: bytes, source: str, custom: Iterable[Any] = ()) -> Run:
    line, _, body = data.partition(b"\n")
    header, body = _header(line, source), body.strip()
    if hashlib.sha256(body).hexdigest() != header.get("sha256"):
        raise ValueError(f"{source} is damaged or cut short: its checksum does not match")
    decode = Decoder(custom)
    try:
        saved = json.loads(body)
        decode.region = region_of(*decode(saved["setting"]))
        run = decode(saved["run"])
    except MissingPart as error:
        raise ValueError(f"cannot load {source}: {error}") from None
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
        zlib.error,
    ) as error:
        raise ValueError(f"{source} is damaged: {error!r}") from error
    if not isinstance(run, Run):
        raise ValueError(f"{source} is damaged: it holds no run")
    return run


def write(run: Run, path: str | os.PathLike[str]) -> None:
    write_atomically(Path(path), dumps(run))


def read(path: str | os.PathLike[str], custom: Iterable[Any]) -> Run:
    with open(path, "rb") as file:
        line = file.readline(LONGEST_HEADER)
        _header(line, str(path))  # refuses a large file of another kind before reading it
        return loads(line + file.read(), str(path), custom)

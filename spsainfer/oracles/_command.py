"""Observations from an external program."""

from __future__ import annotations

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import threading
from typing import IO, Any

import attrs

from spsainfer._base.validation import Array, is_real, show
from spsainfer.oracles._base import Namer, Oracle

PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
# Only the end of the program's output is read, however much it prints.
TAIL = 4096

_running: set[subprocess.Popen[bytes]] = set()
_lock = threading.Lock()


def _arguments(value: Any) -> tuple[str, ...]:
    texts = isinstance(value, list | tuple) and all(isinstance(a, str | os.PathLike) for a in value)
    if not value or not texts:
        raise TypeError(
            f"command must be a list of texts, such as ['./simulate', '{{x0}}'], got {show(value)}"
        )
    return tuple(map(os.fspath, value))


@attrs.frozen
class CommandOracle(Oracle):
    """Runs a program, without a shell, and reads the number on the last line that it prints.

    Attributes:
        command: The program and its arguments. In each, {name} stands for that parameter's
            value and {seed} for the seed; unnamed parameters are x0, x1, ... Other braces stay.
        timeout: Seconds after which the program and its children are killed.
        cwd: The folder to run it in.
    """

    command: tuple[str, ...] = attrs.field(converter=_arguments)
    timeout: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(is_real(0)), kw_only=True
    )
    cwd: str | os.PathLike[str] | None = attrs.field(default=None, kw_only=True)
    _namer: Namer | None = attrs.field(default=None, kw_only=True, repr=False)

    @property
    def seeded(self) -> bool:
        return any("{seed}" in argument for argument in self.command)

    def with_names(self, namer: Namer) -> Oracle:
        return attrs.evolve(self, namer=namer)

    def observe(self, x: Array, seed: int) -> float:
        flat = enumerate(x.ravel().tolist())
        named = self._namer(x) if self._namer else {f"x{i}": value for i, value in flat}
        values = {"seed": seed, **named}
        arguments = [
            PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[0])), argument)
            for argument in self.command
        ]
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            status = self._run(arguments, out, err)
            line = _last_line(out)
            if status:
                raise RuntimeError(f"{arguments[0]} ended with status {status}: {_last_line(err)}")
        try:
            return float(line)
        except ValueError:
            raise ValueError(
                f"{arguments[0]} must print one number as its last line, but printed {show(line)}"
            ) from None

    def _run(self, arguments: list[str], out: IO[bytes], err: IO[bytes]) -> int:
        # In its own session, so that its children can be killed with it.
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            cwd=self.cwd,
            start_new_session=True,
        )
        with _lock:
            _running.add(process)
        try:
            return process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"{arguments[0]} gave no result in {self.timeout:g} s") from None
        finally:
            with _lock:
                _running.discard(process)
            _kill(process)
            process.wait()


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with contextlib.suppress(ProcessLookupError):
            if hasattr(os, "killpg"):
                os.killpg(process.pid, signal.SIGKILL)
            else:
                process.kill()


def kill_running() -> None:
    """Kill the programs that other threads are waiting for."""
    with _lock:
        for process in _running:
            _kill(process)


def _last_line(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL))
    lines = file.read().decode("utf-8-sig", errors="replace").strip().splitlines()
    return lines[-1].strip() if lines else ""

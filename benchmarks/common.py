"""What the benchmark scripts share. They run one process a core, each with one BLAS thread."""

import argparse
import warnings
import zlib
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import threadpool_limits

import spsainfer as si

threadpool_limits(1)
warnings.simplefilter("ignore", si.ReliabilityWarning)

RESULTS = Path(__file__).parent / "results"
Formatter = argparse.RawDescriptionHelpFormatter


def seed_of(name):
    return zlib.crc32(name.encode())


def generator(name, run):
    """Each problem has its own streams, so that the rows of a table are independent."""
    return np.random.default_rng([seed_of(name), run])


def print_table(header, rows):
    """Markdown, as the docs hold it."""
    for row in [header, ["---"] * len(header), *rows]:
        cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)

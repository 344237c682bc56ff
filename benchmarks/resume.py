"""Keep a long study's finished cases on disk, so that it can be resumed or shared."""

import functools
import hashlib
import importlib.metadata
import json
from pathlib import Path

import pymc_spde

SOURCES = Path(pymc_spde.__file__).parent, Path(__file__).resolve().parent
LIBRARIES = "numpy", "scipy", "pymc", "pytensor"


@functools.cache
def code_mark(sources=SOURCES):
    """A digest of all that a result depends on, besides its case and seed."""
    digest = hashlib.sha256(repr([importlib.metadata.version(name) for name in LIBRARIES]).encode())
    for path in (path for folder in sources for path in sorted(folder.rglob("*.py"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def current(path):
    """Give today's code a folder of its own, so that other code's figures are never read."""
    folder = path.parent / code_mark()
    folder.mkdir(parents=True, exist_ok=True)
    return folder / path.name


def cached(path, compute):
    if not (path := current(path)).exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())

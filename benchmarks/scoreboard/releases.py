"""The defaults of earlier releases, whose runs are stored as further rows of the scoreboard."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The first release is missing: it had no shared keys, restarts, integers or constraints.
RELEASES = ("aa5d958", "82f15eb")


@contextmanager
def in_workers(commit: str) -> Iterator[None]:
    """Make the worker processes that start meanwhile import the package as it was at `commit`."""
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "archive", commit, "jaxes"], cwd=root)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        sys.path.insert(0, folder)  # A spawned process takes over its parent's path.
        try:
            yield
        finally:
            sys.path.remove(folder)

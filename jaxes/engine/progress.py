"""The progress bar."""

import sys
import warnings
from typing import Any


def progress_bar(total: int, show: bool | None) -> Any:
    """A bar over evaluations. With `show=None`, only in terminals and notebooks, after a second."""
    with warnings.catch_warnings():  # without ipywidgets, tqdm warns and then draws plain text
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=" evals",
        unit_scale=True,
        disable=not (watched if show is None else show),
        delay=1 if show is None else 0,
    )

"""Reads a saved result of any format version."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxes.core import rounds
from jaxes.core.precision import enable_x64
from jaxes.core.pytree import PyTree
from jaxes.core.settings import in_engine
from jaxes.core.space.layout import Layout
from jaxes.core.space.scales import Scales
from jaxes.core.space.space import Start
from jaxes.core.state import State
from jaxes.results.recipe import from_recipe, of_version_1
from jaxes.results.result import Result, tidy
from jaxes.results.writing import ARRAYS, FORMAT_VERSION, entry_name, real_path


def _from_outline(outline: Any) -> PyTree:
    if not isinstance(outline, dict):
        return outline
    ((kind, items),) = outline.items()
    if kind == "dict":
        return {key: _from_outline(item) for key, item in items}
    return (list if kind == "list" else tuple)(map(_from_outline, items))


def _layout(header: dict, like: PyTree) -> Layout:
    names, shapes, dtypes = zip(*header["parameters"], strict=True)
    stored = tuple(map(tuple, shapes)), tuple(map(jnp.dtype, dtypes))
    if like is not None:
        layout = Layout.of(like)
        if layout.shapes != stored[0]:
            raise LookupError(
                f"holds parameters of the shapes {stored[0]}, but x0 has {layout.shapes}"
            )
        return dataclasses.replace(layout, dtypes=stored[1])
    tree = _from_outline(header["tree"]) if "tree" in header else list(range(len(names)))
    return Layout(jax.tree.structure(tree), *stored)


def _state(header: dict, recipe: str, layout: Layout, arrays: dict[str, np.ndarray]) -> State:
    """Fill the state that the strategy would start with, and so check every shape and dtype."""
    strategy, kind = from_recipe(recipe), header["state"]["key_kind"]

    def begin() -> State:
        x = jnp.zeros(layout.size, layout.dtype)
        form, scales = header["state"], None
        if "dimension" in form:
            scales = Scales.blank(form["dimension"], layout.size, layout.dtype, form["integers"])
        box, count = (x, x) if form["bounded"] else None, form.get("num_constraints", 0)
        start = Start(x, x, box, layout, None, scales, count)
        key = jax.random.PRNGKey(0) if kind is None else jax.random.key(0, impl=kind)
        return rounds.begin(strategy, key, start, False, form.get("share_keys", False))

    def fill(path: tuple, like: Any) -> np.ndarray:
        name = f"state/{entry_name(path)}"
        array = arrays[name]
        chex.assert_shape(array, arrays["status"].shape + like.shape, custom_message=name)
        chex.assert_equal(array.dtype, like.dtype, custom_message=name)
        return array

    with enable_x64(layout.dtype == np.float64):
        like = jax.eval_shape(begin)
    return jax.tree.map_with_path(fill, dataclasses.replace(like, search=_as_stored(like, arrays)))


def _as_stored(like: State, arrays: dict[str, np.ndarray]) -> Any:
    """Without the optional parts that the strategy has gained since the run began."""
    absent = (
        {
            field.name: None
            for field in dataclasses.fields(like.search)
            if field.metadata.get("optional")
            and not any(name.startswith(f"state/search/{field.name}/") for name in arrays)
        }
        if dataclasses.is_dataclass(like.search)
        else {}
    )
    return dataclasses.replace(like.search, **absent) if absent else like.search


@in_engine()
def read(path: str | os.PathLike, like: PyTree = None) -> tuple[Result, dict]:
    """The result, and the file's header."""
    with real_path(path).open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].item())
            if header["version"] > FORMAT_VERSION:
                raise LookupError(
                    f"has format version {header['version']}, and this jaxes reads up to "
                    f"{FORMAT_VERSION}. Upgrade jaxes"
                )
            return _result(header, arrays, like), header
        except (
            AssertionError,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by jaxes "
                f"({type(error).__name__}: {error}). "
                "Restore it from a copy, or start the run again."
            ) from error
        except LookupError as error:
            raise ValueError(f"{path} {error}.") from None


def _result(header: dict, arrays: dict[str, np.ndarray], like: PyTree) -> Result:
    layout, dtypes = _layout(header, like), header.get("dtypes", {})
    arrays = {  # early files do not name the dtype of raw bytes
        name: array.view(jnp.dtype(dtypes.get(name, "bfloat16")))
        if name in dtypes or array.dtype == "V2"
        else array
        for name, array in arrays.items()
    }
    recipe = json.dumps({name: header[name] for name in ("strategy", "options")})
    recipe = of_version_1(recipe) if header["version"] == 1 else recipe

    def folder(prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    result = Result(
        x=layout.as_given(arrays["x"]),
        best_x=layout.as_given(arrays["best_x"]),
        history=folder("history/"),
        labels=folder("labels/"),
        state=_state(header, recipe, layout, arrays) if "state" in header else None,
        recipe=recipe,
        **{name: arrays[name] for name in ARRAYS},
    )
    return tidy(result)

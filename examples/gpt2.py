"""GPT-2 in plain JAX for `fine_tune.py`, as a function of the weights that Hugging Face stores.

Loading the weights needs transformers, which brings the other two libraries.
"""

import itertools
import re
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MODEL = "distilbert/distilgpt2"
HEAD_WIDTH = 64
FEW_TOKENS = 128
# The shape of each matrix in a layer, in multiples of the model's width.
MATRICES = {
    "attn.c_attn": (1, 3),
    "attn.c_proj": (1, 1),
    "mlp.c_fc": (1, 4),
    "mlp.c_proj": (4, 1),
}


def next_token_logits(weights: dict, tokens: Array) -> Array:
    """Return the logits of the token that follows each row of `tokens`."""

    def dense(x: Array, name: str) -> Array:
        return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def normalised(x: Array, name: str) -> Array:
        return jax.nn.standardize(x) * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    x = weights["wte.weight"][tokens] + weights["wpe.weight"][: tokens.shape[1]]
    num_layers = sum(name.endswith("ln_1.bias") for name in weights)
    for layer in (f"h.{i}" for i in range(num_layers)):
        projected = dense(normalised(x, f"{layer}.ln_1"), f"{layer}.attn.c_attn")
        heads = projected.reshape(*tokens.shape, -1, HEAD_WIDTH)
        attended = jax.nn.dot_product_attention(*jnp.split(heads, 3, axis=2), is_causal=True)
        x += dense(attended.reshape(x.shape), f"{layer}.attn.c_proj")
        hidden = jax.nn.gelu(dense(normalised(x, f"{layer}.ln_2"), f"{layer}.mlp.c_fc"))
        x += dense(hidden, f"{layer}.mlp.c_proj")
    return normalised(x[:, -1], "ln_f") @ weights["wte.weight"].T


def pretrained(name: str = MODEL) -> dict:
    """Download a model's weights."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download(name, "model.safetensors"), "numpy") as file:
        # The file also holds each layer's causal mask, which is no weight.
        stored = [key for key in file.offset_keys() if not key.endswith(".attn.bias")]
        return {key.removeprefix("transformer."): file.get_tensor(key) for key in stored}


def tokeniser(name: str = MODEL) -> Callable[[str], list[int]]:
    """Download a model's vocabulary, and return a function that turns a text into tokens."""
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(name).encode


def hashed_tokens(text: str) -> list[int]:
    """Turn each word of a text into one of the tokens of an `untrained` model."""
    return [zlib.crc32(word.encode()) % FEW_TOKENS for word in re.findall(r"\w+", text)]


def untrained(num_layers: int = 1, width: int = HEAD_WIDTH, vocabulary: int = FEW_TOKENS) -> dict:
    """Return random weights of the same form, for a model of any size."""
    rng = np.random.default_rng(0)
    weights = {"wte.weight": rng.normal(0, 0.1, (vocabulary, width))}
    weights["wpe.weight"] = rng.normal(0, 0.1, (32, width))
    layers = [f"h.{i}" for i in range(num_layers)]
    for name in ["ln_f", *(f"{layer}.ln_{i}" for layer in layers for i in (1, 2))]:
        weights |= {f"{name}.weight": np.ones(width), f"{name}.bias": np.zeros(width)}
    for layer, (name, shape) in itertools.product(layers, MATRICES.items()):
        weights[f"{layer}.{name}.weight"] = rng.normal(0, 0.02, width * np.array(shape))
        weights[f"{layer}.{name}.bias"] = np.zeros(width * shape[1])
    return jax.tree.map(np.float32, weights)

"""Fine-tune distilgpt2 on a reward without a gradient: whether its answer is exactly right.

The model must name the last of three words. It is scored on words that the search has not seen.
Needs transformers and 4 GB of memory, and downloads 350 MB.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import jaxes

if __package__:
    from examples import gpt2
else:
    import gpt2

# Each word is one token, so all prompts have the same length.
TRAINING = "dog cat tree road house river stone bird fish car book door chair table apple bread"
HELD_OUT = "milk king horse ship cloud rain snow fire"
QUESTION = "I have a {}, a {} and a {}. The last one is a"
PROMPTS = 4  # An evaluation asks so many questions.
OPTIONS = {"sigma0": 0.003, "maximize": True, "share_keys": True, "max_evals": 2000}


def questions(words: str, encode: Callable, question: str = QUESTION) -> tuple[Array, Array]:
    """Return the tokens of a prompt for every choice of three words, and the answers' tokens."""
    triples = list(itertools.permutations(words.split(), 3))
    prompts = [encode(question.format(*triple)) for triple in triples]
    return jnp.array(prompts), jnp.array([encode(f" {triple[-1]}")[0] for triple in triples])


@jax.jit
def accuracy(weights: dict, prompts: Array, answers: Array) -> Array:
    """Return the share of the prompts on which greedy decoding gives the answer."""
    return jnp.mean(gpt2.next_token_logits(weights, prompts).argmax(axis=1) == answers)


def reward(weights: dict, prompts: Array, answers: Array, key: Array) -> Array:
    chosen = jax.random.randint(key, (PROMPTS,), 0, len(answers))
    return accuracy(weights, prompts[chosen], answers[chosen])


def fine_tune(
    weights: dict, encode: Callable, question: str = QUESTION, **options: float
) -> jaxes.Result:
    training = questions(TRAINING, encode, question)
    held_out = questions(HELD_OUT, encode, question)
    print(f"held-out accuracy before: {accuracy(weights, *held_out):.0%}")
    es = jaxes.LowRankES(population_size=32)
    result = jaxes.minimize(reward, weights, es, args=training, **OPTIONS | options)
    print(f"held-out accuracy after: {accuracy(result.x, *held_out):.0%}")
    return result


if __name__ == "__main__":
    result = fine_tune(gpt2.pretrained(), gpt2.tokeniser())
    axes = jaxes.plot.convergence(result, "value", slope=False)
    axes.set(yscale="linear", ylabel="accuracy of a generation's samples")
    axes.figure.savefig("fine_tune.png")

"""Narrows a noisy search near the faces of its box.

Beyond a face the box is mirrored, so a minimum near the face has an image just behind it. Samples
that cover both see one minimum between them, which lies on the face. Without noise σ shrinks until
it tells the two apart. But noise keeps σ wide, and the test for an asymmetric minimum sees nothing,
since a mirror is symmetric. So the steps of each coordinate are limited by its distance from the
nearest face. The rule is jaxes's own.
"""

import jax.numpy as jnp

from jaxes.core.bounding import with_steps_at_most
from jaxes.space.space import Space
from jaxes.strategies.mirrored.pairs import MEMORY
from jaxes.strategies.mirrored.state import MirroredState

# A coordinate's standard deviation may be this share of its distance from the box's margin.
_SHARE = 0.5
_DELAY = 0.3  # Within the margin, the limit begins to fall after _DELAY·(N + 4) generations.


def narrowed_near_faces(search: MirroredState, space: Space) -> MirroredState:
    """Shorten the steps near a face, once the mean has stayed near its average for some time."""
    box = space.box
    if box is None:
        return search
    x = box.fold(search.mean * space.scale)
    distance = (jnp.minimum(x - box.lower, box.upper - x) - box.margin) / space.scale
    if space.has_integers:
        # An integer's minimum that is not on the face lies at least one whole number from it.
        distance = jnp.maximum(distance, space.integer_spacing(search.mean))

    # On a face the limit falls with the fourth root of the generations. So a minimum ever nearer to
    # the face is found, while one on the face still shows above the noise.
    on_face = space.sigma0 * (1 + search.tail.count / (_DELAY * (len(x) + 4))) ** -0.25
    limit = jnp.maximum(_SHARE * distance, on_face)
    return with_steps_at_most(search, jnp.where(search.age > MEMORY, limit, jnp.inf))

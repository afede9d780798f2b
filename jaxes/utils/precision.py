"""A context manager for double precision, which leaves JAX's global configuration alone."""

import jax
import jax.experimental

# JAX 0.8 moved `enable_x64` from `jax.experimental` to `jax`.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

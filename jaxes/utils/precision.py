"""Double precision for a stretch of code, without a change to JAX's configuration."""

import jax
import jax.experimental

# JAX 0.8 moved it.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

"""Low-rank steps, with which a whole population shares one product with each weight matrix.

Each point of `LowRankES` has matrices of the form W + A·Bᵀ, where W belongs to the mean and the
thin *factors* A and B belong to the point. To *build* such a matrix is to compute all of its
entries, which is the cost that this package avoids.

- `strategy` is the algorithm, which draws the factors and updates the search from them.
- `groups` sorts the leaves of x by their shapes, so that equal ones share their operations.
- `factors` holds a block of points as factors, and `moments` sums them for the update.
- `interpreter` evaluates the jaxpr of the user's unchanged objective on the factors. `weights` has
  the form in which it carries a matrix, and `rules` the operations that keep that form.
- `obstacles` says which options of a call rule that out.
"""

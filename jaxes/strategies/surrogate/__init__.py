"""The parts of `SurrogateCMA`, which docs/surrogate-cma.md explains.

The rules are jaxes's own, unless their docstrings name a source. Begin reading at
`learning.learnt`, which updates the search after a round. The modules share these terms:

- The *model* is a Gaussian process that is fitted to the *archive* of recent evaluations.
- A *turn* is a stretch of rounds in which either the model or plain CMA-ES chooses the points.
- The *centre* is the point from which the model takes its next step, and the *level* is the value
  there. A value's *excess* is how far it lies above the level.
- The *trust region* is the ellipsoid around the centre within which that step must end. Its shape
  is the covariance matrix C, and its *radius* is σ·√N. The model measures lengths in C's metric and
  in units of the radius, so it sees the trust region as the unit ball.
- A *probe* is a repeated evaluation of the best point, which tests for noise.
"""

"""The parts of `SurrogateCMA`, and the rules that they follow.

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

The model and its steps
-----------------------

1. Start. It evaluates x0 twice, to see whether there is noise, and then N + 2 samples of CMA-ES. Or
   it takes a warm start.
2. Model. A Gaussian process sees the recent points in C's metric. Its prior is a Taylor series of
   order four round a *centre*, with an error that grows with the distance. One term is a plain
   bowl, so a round function needs few more than N points. The sizes of the terms take one step of
   MacKay's iteration towards the greatest likelihood in each fit.
3. Warp. The model fits a shifted power of the values, if that predicts clearly better. This makes
   ‖x‖ and ‖x‖³ nearly as easy as ‖x‖².
4. Step. A Newton step on the model stays within a trust region and the planes below, and a point
   scattered round its end is evaluated. If that is lower, it becomes the centre. The region follows
   the length of a successful step, and shrinks after a failure. Its shape, C, is multiplied by the
   model's Hessian to the power −0.2/(N + 2).
5. Fall back. A *turn* is a stretch in which the model, or else CMA-ES, chooses the points. The
   model is judged every 6(N + 2) steps: 10% of them must succeed at first, and 30% in a long turn.
   Otherwise it repeats the best point, in case it has missed noise, and plain CMA-ES goes on from
   there, for as many evaluations plus a pause that doubles each time. That keeps its own σ and C:
   the model's would lock it onto a kink, and a smaller σ stalls it on stairs. `history["guided"]`
   shows whose turn it is.
6. Converge. Without noise a turn also ends when its steps are lost in rounding. The model's points
   are then cleared, and three such turns in a row at one level end the run.

Noise
-----

Once a repeat has shown noise, the model sees 32 more points, and each value has a deviation of a +
b·(its excess over the centre's value). `history["noise"]` shows a.

- Fitting a and b. Each point is predicted from all the others, and a and b follow the misses,
  weighted as by Student's t. A miss may also be the model's fault. So every eighth sample repeats a
  point. A repeat can differ by noise alone, and counts five times.
- Outliers. A value that misses by more than 3.5 deviations is left out until the others explain it.
  The bar rises to 15 where the model is unsure anyway. One that is too high by 30a counts as a
  failure.
- Width. The samples lie as far from the step's end as says most about the slope: further out the
  noise grows, and the model fits less. They stay within 1.5 times `sigma0`, and the trust region is
  no narrower. At first they rise by at least 3a. That falls as the answer averages, since wide
  samples misplace a lopsided minimum.
- Lead. The model's minimum stays near its points, so in a valley the centre would creep. The
  samples therefore run ahead by three times the way from the recent points' mean to the centre, and
  by at most 0.6 of their width. A step that meets a plane has no lead.
- Centre. It moves to a sample that is lower by 2.5a, if the model expected a gain of that order.
  Otherwise it follows the model's step for as far as the samples reach.
- Answer. It is a weighted mean of the centres since their value last changed by 2.5a. So it goes on
  gaining from points that the model has forgotten. Over that time the hyperparameters slow down
  too.

Planes
------

The step keeps to one side of each of these.

- A face of the box. The model sees each point where it was evaluated.
- A constraint, to which the same Gaussian process is fitted. The step's multipliers add their
  curvature to the model, and an augmented Lagrangian with them decides which point is better.
- The edge where evaluations fail, from a logistic regression of the last 4(N + 2) failures against
  the successes. It is dropped if it explains little, as when failures come by chance. A constraint
  that is not finite counts as a failure here. Samples beyond the edge are mirrored.

Integers and categories are rounded after the step, and the other coordinates are then chosen again.
Some samples try a neighbouring integer as well.

Failures
--------

Failures *block* the way if the model's step would cross their edge, if the two points nearest to
the centre have failed, or if most points within three radii have. Under noise the centre and the
answer are then the lowest evaluated point, by the model's estimate of its value, and the trust
region may shrink below the samples' width. A mean of points could itself fail.

In CMA-ES's turn, three failures in a row send it back to the best point with shorter steps.

Repeats
-------

A run remembers the values of its last 2,048 evaluations. Once one repeat has agreed and none has
differed, a point that comes up again gets its stored value: the objective is not called, and
nothing is counted. A point that failed is tried twice, and again after resuming from
`EVALUATIONS_FAILED`.

Noise may be rare, so the best point is still paid for again now and then: twice in the first 96
evaluations, and once more each time that they about double. If many values tie, as with wins and
losses, it takes up to 16 more. A run that finds no new point in 3,000 rounds is `STALLED`.

In your own loop, `batch.mask` is false for a remembered row. Compiled code skips a round only if no
run of the chunk needs it. There is no memory with `aux_constraints`, under optax or within
`Averaged`.

Batches
-------

`SurrogateCMA(batch_size=8)` gives eight points a round, for `workers` or a lab to share. They try
the model's step at several lengths and scatters. With `share_keys=True` a batch shares one key.
Under noise its first point is then the centre, and the others count by their differences from it.

Precision
---------

The kernel matrix squares the ranges of the model's terms, so float32 costs evaluations. With a
large constant in f, a float32 run can converge on the floor of a narrow valley, some 100 units in
the last place too high.
"""

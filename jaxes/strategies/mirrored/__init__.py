"""The search that `NoisyCMA`, `DiagonalES` and `LowRankES` share.

The three strategies differ only in the form of their covariance matrix C = A·Aᵀ, whose mean
variance is 1. A generation samples *mirrored pairs* m ± σ·A·z, where m is the mean, σ is the step
size and z is a standard normal vector. The first pair of a round lies at the mean, and measures
the noise.

The update rules are jaxes's own, unless their docstrings name a source. They are explained below,
under the numbers that `update.adapt` gives them. Each round is one generation. Begin reading at
`Mirrored._update` in `strategy.py`, which shows the stages in their order.

The update
----------

The *noise level* is twice the chance that the gap between its two values exceeds the gap between
two samples. It is 0 without noise and 1 if there is nothing else, and each rule below is continuous
in it.

All samples are ranked together, and weighed by −ln(rank) as in CMA-ES. So an outlier's size does
not matter, and the best samples count most, which holds the search back from a steep wall.

1. The mean follows the differences within pairs, which curvature does not disturb. It never steps
   far beyond the samples.
2. The shape A follows the pairs' sums, which the slope does not disturb, and the *evolution path*,
   a fading sum of the mean's steps. A diagonal A learns N/3 times as fast, and follows the path's
   absolute values: at that rate its squares would give all the variance to one coordinate.
3. The step size grows while that path is longer than chance would make it, and shrinks while the
   best samples lie near the mean.
4. A floor under σ rises while the noise level is above the one that `signal_to_noise` sets. It ends
   at 0.8·`sigma0`: further out, a bounded objective is a plateau. It also stops rising once the
   gaps within the pairs clearly exceed the noise at the mean. They then show a slope, or noise that
   grows with the width.
5. The recommendation averages the means. Its *age* counts the generations in which noise explains
   their spread, and falls when the mean moves on.
6. The learning rate of rules 1 to 3 falls with the noise level, and as 1/√age. The history has it
   as `pace`, and for `DiagonalES` as `stride`.

Once noise is seen, the pair at the mean is a thousandth as wide as the others.

Shared keys
-----------

With `share_keys=True` the pairs form groups, and each group meets its own scenario. Before the
ranking, each group's baseline is subtracted from its values. A group of `DiagonalES` has six pairs,
so that the slope is averaged over several scenarios. One of `NoisyCMA` is as large as its
default population, since it learns its shape by comparing pairs. While no noise has shown, each
pair has its own key, which gives a rare scenario more chances to turn up.

- A generation that is steeper than usual takes a longer step, because ranks alone would find the
  optimum of the median scenario.
- The pair at the mean shares a key, and so measures only the noise that sharing leaves. On a wide
  network that is near 0, while most of each step is still chance. So there the learning rate falls
  as it would under strong noise. The history's `stride` leaves this out.

Small steps in many dimensions
------------------------------

Two rules keep a network's weights from a random walk. Under shared keys the learning rate falls as
it would under strong noise, and with any keys it falls with the age at least as fast as it would
for N = 100. Both rules are lifted while σ is at most 0.55 of the mean absolute value of x0, and
come in gradually above that. A search with small steps would otherwise learn far more slowly. This
exception depends on where the origin of x lies.

Large populations
-----------------

A population of g times the default has sampling errors that are √g times smaller. The evolution
path and σ adapt that much faster, up to a factor of √N, and the mean's steps grow by the root of
that factor. Three limits keep this stable:

- No generation changes the shape by more than the whole, as in CMA-ES.
- The path's length is measured against the whole variance of the steps. Against chance alone, any
  slope would look like a reason to grow.
- ln σ grows by at most 0.5/√N in a generation, or by 1/g if that is more. If σ grew faster than the
  mean can move, both would run away.

A population that restarts have raised does not adapt faster, since it is meant to smooth over local
minima.

Asymmetric minima
-----------------

Wide samples find the minimum of a smoothed function, which lies beside an asymmetric one. The sum
of d·z·(‖z‖² − N − 2) over the pairs, with d a pair's difference, measures that bias at no cost in
evaluations, since its mean is 0 at the minimum of a quadratic. Whenever it exceeds chance by 2.5
standard errors, σ and the end of its floor fall by a third. Ranks make a steady slope look cubic as
well, so while the mean still descends, the threshold rises by that slope's own significance. So the
samples narrow only as fast as the evidence demands, and quadratics keep their slope of −1.

That test cannot detect the bias near a bound, where the box mirrors the objective. So `faces.py`
limits the steps there.

Rare losses
-----------

`tail.py` decides when the samples are weighed by their values. If large outliers strike over a
quarter of the pairs, as under noise that spans many powers of ten, their dependence on x must be
twice as clear. While they are rare, huge and one-sided, σ stays wide, so that the samples can show
whether they depend on x. After a first jump in the values, a run does not end until the pair at the
mean has had its chance to meet one too, which takes up to 600 generations.

In more than 1,024 dimensions, the tests of this section and the last read evenly spaced
coordinates.

Low-rank steps
--------------

`LowRankES` is `DiagonalES` with another z in each a×b matrix: a sum of r outer products of normal
vectors, over √r, as in EGGROLL (Sarkar et al. 2025). The mean's step is a sum over the pairs, so it
has a higher rank. Two things make the rules above carry over:

- Rules 2 and 3 read ‖z‖², which varies far more for a product than for a·b independent entries. So
  each product is scaled until ‖z‖² has their variance. Without that a sphere of 400 parameters is
  not solved, and with a fixed ‖z‖ it takes six times as long.
- A scale for each entry would not factor. So after each update a matrix's scales become a scale for
  each row times one for each column, by geometric means.

If the objective reads a matrix through one fixed input vector alone, σ shrinks more slowly than
that of `DiagonalES`, and the last digits come later.

The constants
-------------

`update.py` names 16, `tail.py` 12, and the other modules 7 more. jaxes's own `CMA` tuned
most of those of the six rules on the scoreboard's quicker development problems, with the noise
cases of the tests as penalties. `_PATIENCE`, `_WIDEST`, `_WINDOW` and `_NOISE_DAMPING` were then
chosen among a few values, the first two on policies as well. The others were chosen among a few
values, on the development problems, on bbob-noisy's functions and on the cases that mislead an ES,
and `_HARMLESS_STEP` on wide classifiers of digits and a wide policy for the Pendulum. The size of
a group of `DiagonalES` was chosen on those, and on MinAtar's Breakout.
To measure what a rule pays, replace its constant on the scoreboard.
"""

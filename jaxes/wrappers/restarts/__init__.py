"""Implements `restarts=True`, which starts one strategy many times within one run.

Restarts work with every strategy, in `minimize`, `sweep`, `Optimizer` and `Strategy.init`, and
under jit and vmap. The run then ends only by its budget, its `target` or divergence.
`history["num_restarts"]` counts the restarts. `x` is the best answer so far, while `sigma` belongs
to the start in progress.

Starts are of two kinds. A *wide* one has a large population and long steps, which smooths over
small hollows. A *narrow* one looks closely at one region.

- A new start lies at a draw of `x0` if that is a function, and else at a uniform draw from the box.
  Without either it lies at `x0`, with steps of up to 4·sigma0.
- The population doubles in wide starts, up to about 1,000 points a round. Narrow starts take a
  small one.
- The step size is sigma0 or a fifth of the box in wide starts, and down to sigma0/100 in narrow
  ones.

The two kinds share the evaluations evenly, as in BIPOP-CMA-ES. `DiagonalES`, `LowRankES`, `UHCMA`
and the strategies without a population vary only position and step size. A function `x0` is drawn
at the beginning, 8 to 128 times by the dimension, so that a checkpoint holds the draws. Later
starts take them in turn.

When a start ends
-----------------

The best start so far is the *champion*, and a later one a *challenger*. No rule reads the budget,
so a longer run repeats a shorter one exactly.

1. A rank test compares a start's values with those at its last gain. If that gain came after n
   evaluations, the start has *settled* after 3n. Gains below a millionth of its whole fall do not
   count.
2. A challenger is dropped early when its values lie far above the champion's and barely move.
3. Otherwise the two answers race on fresh evaluations, for up to a sixth of the challenger's cost.
   The challenger must lead by three standard deviations. Races count in the budget.
4. The champion is set aside whole, and goes on between challengers. Under noise it gets three
   quarters of the evaluations while all starts end alike, since averaging then gains most. The more
   they end apart, the less it gets, down to 15%.
"""

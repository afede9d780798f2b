"""The final check, which decides the answer of a run.

The check first evaluates the best point, the recommendation and x0. If the best point gives its
best value again, there is no noise. Where a value could repeat by chance, because it is a whole
number or has been tied, the check takes up to 24 evaluations to be sure. A strategy that measures
the noise itself, as the default does, is believed when it has found some. A difference of up to 64
units in the last place counts as rounding.

Under noise the recommendation then *races* x0. The race ends as soon as the recommendation leads by
three standard errors, which mostly takes 8 evaluations. x0 must lead by as much at the race's full
length. With `share_keys`, the two meet the same keys, unless a round has only one point or is
low-rank. A recommendation at which the objective always fails is moved towards the best point until
it works.

Under noise a lucky evaluation reaches a `target` long before the mean does. From then on the
recommendation is tested against the target, ever more rarely. If all its values in such a test are
equal, it takes 24 of them to count.

What it costs
-------------

The check's evaluations count in `max_evals` and `num_evals`, and are in the record.

- Without noise it takes 4 evaluations. With noise it takes at most 5% of the budget, and a race at
  most 1,024. On a budget below 160 it may take up to 7 all the same.
- The search stops early enough to leave that share, or a quarter of it if one round is longer. If
  the check then needs less, the search gets the rest, and a short check follows. A run may leave up
  to 48 evaluations unspent, beyond what is too few for a round.
- The check has random numbers of its own, and does not change the search. So a run that is resumed
  with a larger budget follows the path of an uninterrupted one. The exception is a check that finds
  a new best point, from which a later poll then starts.

Limits
------

- A run that a callback, `time_limit` or Ctrl-C has halted makes no further evaluation. Its `x` is
  the best point if the search has found no noise where it looked for some, as the default does, and
  otherwise the recommendation.
- A budget that only just holds the first round leaves nothing for the check.
- A run that reaches its target, or makes fewer than 160 evaluations, has no race that x0 could win.
- A race sees only differences that its evaluations can show. A loss that is rarer than one in a few
  hundred evaluations mostly escapes it.
- A sweep that is too large to keep its states has no note on x0 in its `message`.
"""

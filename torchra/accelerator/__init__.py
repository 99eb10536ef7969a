"""The one place that decides which parts of a problem have a kernel, and that joins those kernels.

The model and the formulations call three formulas through `batch.operations`, a table that `model/operations.py` fills
with the torch definitions. `first_order(batch)` puts a faster table in its place, for a caller that needs only first
derivatives. On the compiled backend, that is the table of `operations.py`.

Calling a kernel only gives a `Step`, and `kernels/steps.py` runs a list of them. `backend.lane_loss` gets the steps of
a loss in the first of three ways that works:

1. `sum_rate_loss.py`, for the paper's problem. The chain rule is written out, so the steps are ready soonest.
2. `traced_loss.py`, for nearly all others. `tracing/` runs the torch code once for one drop, and records each
   operation. A trace of a user's code is compared with torch before each round.
3. `autograd_loss.py`, for the rest. autograd runs in every pass, and joins the kernels of the channel and the rates.

The kernel for one of torch's operators is chosen by the tables at the ends of the files in `tracing/`, that for a
pattern by `_lane_pattern` in `channel.py`, and that for a manifold by `_KINDS` in `lane_manifolds.py`. torch still does
a part of the work for a shared design, for one user with several antennas, and for the very largest arrays.
"""

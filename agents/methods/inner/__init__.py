"""Inner convex approximation: every iterate is feasible, whatever becomes of the inner loops.

Read `base.py` first. It has the outline of the algorithm, and what each user works out alone.

- `state.py`, `loop.py` and `primal.py` are the rest of the loop that the methods share.
- `min_rate.py` maximises the sum rate under minimum rates.
- `rate_profile.py` chooses among `tangents.py`, `admm.py` and `central.py` for max-min fairness,
  and `max_min_wmmse.py` is their rival. They build on `rates.py` and `metric.py`.
- `constrained.py` solves a researcher's problem, with `shared_constraints.py` and `private.py`.
"""

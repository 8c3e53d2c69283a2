"""Inner convex approximation: every iterate is feasible, whatever becomes of the inner loops."""

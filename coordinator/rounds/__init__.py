"""The steps of a round: what users are asked to compute, and the flows between those calls."""

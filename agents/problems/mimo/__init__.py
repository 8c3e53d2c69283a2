"""Covariance design on MIMO interference, multiple-access and broadcast channels."""

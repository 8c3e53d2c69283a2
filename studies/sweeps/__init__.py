"""Grids of settings times Monte-Carlo trials."""

"""The algorithms, each from the point of view of the users that run it."""

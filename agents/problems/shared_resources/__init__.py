"""Convex problems whose users are coupled through aggregate loads, such as rate control."""

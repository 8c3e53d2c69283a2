"""Figures and tables for people, drawn from results."""

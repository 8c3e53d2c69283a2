"""Readers for files as researchers save them. None of them unpickles anything."""

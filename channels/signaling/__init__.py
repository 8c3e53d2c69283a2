"""The transport that every message crosses: codecs, routes, impairments and the ledger."""

"""Rate control: flows that share the links of a wired network."""

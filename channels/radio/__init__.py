"""Radio networks: their models, and how strategies become interference."""

"""What every layer uses: arrays, errors, keys, streams, state and the registry."""

"""Where batches of users run: in this process, or in Ray actors."""

"""Who acts when: the round loop, schedules, stop rules, faults, ledger, checkpoints, hosts."""

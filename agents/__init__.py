"""What one user does: the protocol, step rules, local solvers, and a folder for each problem."""

"""What a researcher touches: scenario files, the command line, sweeps, reports and examples."""

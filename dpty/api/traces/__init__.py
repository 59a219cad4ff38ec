"""FROG traces: from files and options to the solvers, and from their pulse to a result."""

"""Matrix problems: from arrays to the solvers, and from their signal to a result."""

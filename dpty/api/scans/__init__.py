"""Scans: from files and options to the solvers, and from their image to a result."""

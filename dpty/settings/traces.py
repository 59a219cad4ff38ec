"""Options for FROG traces."""

from dpty.settings.base import Options


class TraceAxes(Options):
    """Trace axes and geometry (add to the file's, or replace them)"""


class TraceSolving(Options):
    """Trace preparation and solver"""


class TraceSimulation(Options):
    """Simulated trace"""

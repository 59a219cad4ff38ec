"""Options for matrix problems."""

from dpty.settings.base import Options


class MatrixSolving(Options):
    """Matrix solver"""

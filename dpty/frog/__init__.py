"""Frequency-resolved optical gating: the model, the preparation of a trace, and its solvers.

Inside this package a field is (N,) complex with time zero at index 0, and a trace is (delay, N) in FFT order.
"""

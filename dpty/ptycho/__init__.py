"""Ptychography: the model, the start and the solvers. Arrays in, arrays out; lengths are in object pixels."""

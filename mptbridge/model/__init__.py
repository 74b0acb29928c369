"""Piecewise affine systems: their forms, time conversion, rescaling and simulation."""

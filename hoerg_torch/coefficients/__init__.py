"""Ergodicity coefficients, certificates and bounds."""

"""Hamiltonians as products with blocks of vectors, and model spaces."""

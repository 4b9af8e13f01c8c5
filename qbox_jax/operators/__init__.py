"""Hamiltonians as products with blocks of vectors; model spaces; overlap matrices."""

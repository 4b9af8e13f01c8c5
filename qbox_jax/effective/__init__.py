"""Effective Hamiltonians and operators, and the iterations that approach them."""

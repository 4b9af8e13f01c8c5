"""Block tridiagonalisation of H from the model space."""

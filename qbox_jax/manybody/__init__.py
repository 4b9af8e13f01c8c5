"""Many-body operators: sites, expressions, sectors, and their matrix-free product."""

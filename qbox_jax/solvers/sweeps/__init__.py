"""What a followed sweep adds to the solvers: a guess at the next states, and their choice."""

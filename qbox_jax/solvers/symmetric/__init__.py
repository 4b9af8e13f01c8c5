"""What ``symmetries=True`` adds to the solvers: the plan in each sector, and one certificate."""

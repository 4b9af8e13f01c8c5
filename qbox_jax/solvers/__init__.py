"""From H to its states: a solver, then selection, verification and derivatives."""

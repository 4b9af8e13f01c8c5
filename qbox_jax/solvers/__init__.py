"""From H to its states. `plan` runs a solver, `certify` judges it, `states` adds derivatives."""

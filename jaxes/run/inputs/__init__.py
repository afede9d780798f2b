"""Reading a call: its origin, objective, constraints, variants and place."""

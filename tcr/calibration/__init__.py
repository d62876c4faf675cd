"""How far to trust the model, and what error remains."""

"""IEEE 738 steady-state ratings."""

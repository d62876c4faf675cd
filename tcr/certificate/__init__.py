"""What a repair did, why, and the checks that prove it."""

"""What a network file holds and the power flow does not model, and the hours that are not certified because of it."""

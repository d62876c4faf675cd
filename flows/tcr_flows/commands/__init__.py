"""The commands of `tcr`. Each module has `register(app)`, and imports what is heavy inside its commands."""

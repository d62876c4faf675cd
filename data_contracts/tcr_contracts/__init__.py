"""The schema and expectations of every table that passes between stages."""

"""The cheapest change that brings a dispatch inside its limits."""

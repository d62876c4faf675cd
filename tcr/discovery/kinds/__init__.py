"""The kinds of model error, one module each. `tcr.discovery.registry` lists them."""

"""A plant that pandapower runs, with the behaviour and the meters of a real one. It shares no equation with tcr."""

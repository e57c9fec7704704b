"""The discrete search: the best candidates of a `Problem` that we can find."""

"""The discrete search, which selects the best subset that it can find for a `Problem`."""

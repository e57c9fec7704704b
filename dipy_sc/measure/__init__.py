"""How good a scheme is: figures, verdicts and their text."""

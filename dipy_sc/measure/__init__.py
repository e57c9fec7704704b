"""The quality of a scheme: its metrics, the verdicts on them, and their text."""

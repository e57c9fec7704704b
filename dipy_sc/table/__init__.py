"""The gradient table with its shells, b0s and frames, and conversion to and from dipy."""

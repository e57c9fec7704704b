"""Messages, checks of plain values, and options, which every layer uses."""

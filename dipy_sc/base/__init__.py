"""The ground under every layer: messages, checks of plain values, and options."""

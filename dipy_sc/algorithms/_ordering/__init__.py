"""The order in which directions are acquired."""

"""Images, sidecars, header extensions and companions: select their volumes, or join them."""

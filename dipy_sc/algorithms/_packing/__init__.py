"""The continuous search: directions anywhere on the sphere, as far apart as we can get them."""

"""Subsampling a BIDS study: `begin` the derivative, `cut` each run, and then `report`.

Runs are cut by any number of processes at once, which share nothing but the derivative.
"""

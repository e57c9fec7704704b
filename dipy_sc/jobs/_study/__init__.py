"""Subsampling a BIDS study: prepare the derivative, subsample each run, and then report.

Any number of processes may subsample runs at once. They share only the derivative's folder.
"""

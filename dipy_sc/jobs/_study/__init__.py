"""Subsampling a BIDS study: prepare the derivative, subsample each group, and then report.

Any number of processes may subsample groups at once. They share only the derivative's folder.
"""

"""Nipype nodes and workflows for dipy-sc."""

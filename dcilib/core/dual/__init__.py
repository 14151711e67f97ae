"""The dual method: `newton` minimizes one convex function, and `solve` chooses its features and its ridge.

It may import the rest of `core`.
"""

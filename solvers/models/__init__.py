"""Regression models, fitted from sums.

`kind.py` says what a kind of model declares, `kinds/` has a file for each, and `catalogue.py` lists them.
The other modules are the stages that the kinds share: Newton's method, covariances and tests.
"""

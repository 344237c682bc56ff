"""Cross-validation, which stands above ``fitting`` because it calls ``fit``.

``run`` deals the rows into ``folds`` and fits without each. ``transfer`` carries the fit over to
the rows that were held out, ``consistency`` checks beforehand that it can, and ``scoring`` compares
its predictions with them. ``loo`` leaves rows out with no refit.
"""

"""Emulators of basis coefficients, their fit and their folds."""

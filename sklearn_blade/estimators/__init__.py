"""The scikit-learn face: validate, delegate, hold fitted state."""

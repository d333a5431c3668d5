"""Figures, the browser app and the HTML report."""

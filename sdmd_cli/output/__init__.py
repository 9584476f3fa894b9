"""Figures and files for other programs, made from mode sets."""

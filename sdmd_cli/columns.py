"""The spectrum's columns, apart from the numerics so that `--help` need not load NumPy."""

COLUMNS = (
    "mode",
    "frequency",
    "growth_rate",
    "amplitude",
    "dominance",
    "residual",
    "eigenvalue_real",
    "eigenvalue_imag",
)

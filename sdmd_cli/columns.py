"""The tables' columns, apart from the numerics so that `--help` need not load NumPy."""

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
TONE_COLUMNS = (
    "frequency",
    "frequency_error",
    "period",
    "growth_rate",
    "growth_rate_error",
    "amplitude",
    "kind",
)
N_SPOD_ENERGIES = 3
SPOD_COLUMNS = ("frequency", "energy_1", "energy_2", "energy_3", "total")

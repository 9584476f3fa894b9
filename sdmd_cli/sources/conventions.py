"""The special names that producers give to times, coordinates, meshes and attributes.

A new producer's name is a new entry here. Names are in lower case, unless their case matters.
Where several are present, the first of a list wins.
"""

import re

# Times and steps
TIME_NAMES = (
    "sim_time",  # Dedalus
    "valid_time",  # forecasts, whose `time` is when they were issued
    "time",
    "t",
    "times",
    "t-coordinate",  # PDEBench
    "time_value",
    "tt",
    "t_array",  # BOUT++
    "timestamps",  # NWB
    "xtime",  # MPAS
)
VTK_TIME_NAMES = ("timevalue", *TIME_NAMES)
WALL_CLOCK_NAMES = ("timestamps",)  # of times that a stored dt overrides
TIME_FILE_NAMES = ("t", "time", "times")  # as in t.npy, beside NPY snapshots
STEP_TIME_WORDS = ("t", "time", "times", "Time")  # as in /t/100, the time of /u/100
LEAD_NAMES = ("step", "lead", "lead_time", "leadtime", "forecast_period", "prediction_timedelta")
DT_NAMES = ("dt", "DT", "Dt")
# Layouts with time on axis 1, by the path of their times. The value is their trajectory axis.
TIME_SECOND_LAYOUTS = {
    "/dimensions/time": 0,  # The Well
    "/t-coordinate": 0,  # PDEBench
    "/DATASET/VARIABLES/time/value": None,  # pyLOM
}
# Words that only say that the number beside them counts steps.
STEP_WORDS = re.compile(
    r"(t|n|i|it|iter|iteration|time|(time_?)?steps?|snap(shot)?s?|frames?|data)?"
)
ROW_LABELS = ("index", "id", "step", "iteration", "timestamp")  # among a table's columns

# Coordinates and meshes
AXIS_NAMES = re.compile(r"([xyz]|xx|yy|zz|r|theta|lat|lon|latitude|longitude)([-_]?coord\w*)?")
MOTION_NAMES = ("r", "theta")  # axes' names that are as often a body's motion in time
UNATTACHED_AXES = ("x", "y", "z", "lon", "lat")  # taken as coordinates by their length alone
POINT_LISTS = re.compile(r"points|nodes|vertices|coords|coordinates|xyz?")
GRID_GROUPS = ("grid", "mesh", "coords", "coordinates")  # that may hold coordinates in space
TIME_GROUPS = ("scales", "dimensions", "variables", "coords", "coordinates", "grid", "header")

# What is no field
NOT_FIELDS = re.compile(
    r"(nav_)?(lat|lon)\w{0,2}|grid|mesh|points|nodes|vertices|cells|elements|triangles|xyz"
    r"|coord\w*|geometry|topology|connectivity|(\w+_)?mask|weights?|(cell_?)?(volumes?|areas?)"
    r"|\w+_(bnds|bounds)|bounds_\w+|d[txyz]|iterations?|(time_?)?steps?|cycle"
)
NOT_FIELD_GROUPS = re.compile(
    r"#refs#|#subsystem#|mesh|grid|scales|dimensions|variables|coords|coordinates|geometry|topology"
    r"|partitiontable|boundary_conditions|particles"
)
BOUNDS_SUFFIXES = ("_bnds", "_bounds")
# CF's attributes that name a variable's companions.
COMPANION_ATTRIBUTES = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
CONTROL_NAMES = ("control", "inputs", "u")  # in the file of --control

# The files of MPI ranks
RANK_ATTRIBUTES = ("mpi_rank", "MYPE", "rank")  # Dedalus, BOUT++
START_ATTRIBUTES = ("local_start", "start")  # Dedalus 3 and 2
RANK_IN_NAME = re.compile(r"(?<![a-z])(?<!post.)(?<!pre.)(?:rank|proc|processor)[-_.=]?(\d+)")


def is_time_name(name: str) -> bool:
    """Return whether this is a usual name of times, in any case; but a T is a temperature."""
    return name != "T" and name.lower() in TIME_NAMES

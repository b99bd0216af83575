"""What an array measures and how to clean it: interference, head motion, calibration and design."""

from .calibration import Calibration, calibrate_array, calibration_coils
from .coils import CoilFit, coil_fields, coil_patterns, fit_coils
from .coregistration import Coregistration, Markers, coregister, locate_markers
from .flat_maps import FieldMap, field_map
from .information import RegionalPower, lead_field_angles, resolving_power, total_information
from .layout import Layout, optimize_layout
from .maxwell import maxwell_filter
from .motion import Corrected, correct_motion
from .movement import Movement
from .options import CorrectionOptions
from .pose import Pose
from .references import Cancellation, regress_references, synthetic_gradiometers
from .shielding import Shielding, null_field
from .signal_space import sss
from .tracking import HeadTrack, track_head

__all__ = [
    "Calibration",
    "Cancellation",
    "CoilFit",
    "Coregistration",
    "Corrected",
    "CorrectionOptions",
    "FieldMap",
    "HeadTrack",
    "Layout",
    "Markers",
    "Movement",
    "Pose",
    "RegionalPower",
    "Shielding",
    "calibrate_array",
    "calibration_coils",
    "coil_fields",
    "coil_patterns",
    "coregister",
    "correct_motion",
    "field_map",
    "fit_coils",
    "lead_field_angles",
    "locate_markers",
    "maxwell_filter",
    "null_field",
    "optimize_layout",
    "regress_references",
    "resolving_power",
    "sss",
    "synthetic_gradiometers",
    "total_information",
    "track_head",
]

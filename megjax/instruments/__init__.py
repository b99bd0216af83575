"""What an array measures and how to clean it: interference, head motion, calibration and design."""

from .correction.blockwise import CorrectionOptions
from .correction.maxwell import maxwell_filter
from .correction.motion import Corrected, correct_motion
from .correction.references import Cancellation, regress_references, synthetic_gradiometers
from .correction.signal_space import sss
from .design.flat_maps import FieldMap, field_map
from .design.information import RegionalPower, lead_field_angles, resolving_power, total_information
from .design.layout import Layout, optimize_layout
from .design.shielding import Shielding, null_field
from .tracking.calibration import Calibration, calibrate_array, calibration_coils
from .tracking.coils import CoilFit, HeadTrack, coil_fields, coil_patterns, fit_coils, track_head
from .tracking.coregistration import Coregistration, Markers, coregister, locate_markers
from .tracking.pose import Movement, Pose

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

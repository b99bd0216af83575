"""Images over a whole grid of sources: minimum norm, dSPM and beamformers.

Each takes the `sensors`, whose projector it applies to the data, and their `gain` from
`megjax.lead_field`. A gain shaped (channel, source) has fixed orientations.
"""

from .beamformers import BeamformerImage, SamImage, eigenspace_beamformer, event_related_sam, sam
from .distributed import MinimumNorm, RegionalSources, minimum_norm, regional_sources

__all__ = [
    "BeamformerImage",
    "MinimumNorm",
    "RegionalSources",
    "SamImage",
    "eigenspace_beamformer",
    "event_related_sam",
    "minimum_norm",
    "regional_sources",
    "sam",
]

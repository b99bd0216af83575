"""Recordings with known sources and links. Some need public data: see docs/validation.md."""

import os
from pathlib import Path

DATA = Path(os.environ.get("MEGJAX_SHARED", Path(__file__).parents[3] / "shared")) / "data"

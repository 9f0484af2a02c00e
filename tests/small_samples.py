"""The answers that reference/make_small_samples.R wrote."""

import json
from pathlib import Path

R = json.loads((Path(__file__).parent / "reference" / "small_samples.json").read_text())

"""Settings that apply to every model."""

from dataclasses import dataclass


@dataclass(slots=True)
class Options:
    """Package-wide settings; assign to the attributes of `mest.options`.

    Attributes:
        max_design_bytes: A formula whose design matrix would be larger is refused.
        progress: Whether Dask fits and resampling report progress. `None` means after two
            seconds, on a terminal or in a notebook only.
    """

    max_design_bytes: int = 4 * 2**30
    progress: bool | None = None


options = Options()

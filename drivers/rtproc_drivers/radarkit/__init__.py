"""RadarKit's raw I/Q: `.rkr` as received, and `.rkc` after its matched filter."""

from rtproc_drivers.radarkit.driver import RadarKitDriver

__all__ = ["RadarKitDriver"]

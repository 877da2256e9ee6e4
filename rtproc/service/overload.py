"""Decides whether the computer keeps up with the radar.

The age of a block does not tell: after a cut link or a restart every block is old, though the
computer is fast enough to catch up. So only the lag that slow processing has built up counts.
"""

from typing import Literal

Load = Literal["normal", "hurried", "dropping"]

# A process that gets this little CPU for this long was stopped, and is not slow.
_STOPPED_S, _STOPPED_CPU_SHARE = 1.0, 0.02
_CATCHING_UP_SHARE = 0.9  # of the radar's time, that work and rest may take together


def load_for(lag_s: float, max_lag_s: float, before: Load) -> Load:
    """Each level is left well below where it was entered, so that it does not flicker."""
    if lag_s > max_lag_s / (2 if before == "dropping" else 1):
        return "dropping"
    return "hurried" if lag_s > max_lag_s / (4 if before == "normal" else 16) else "normal"


class Pace:
    def __init__(self) -> None:
        self.load: Load = "normal"
        self._debt_s = 0.0  # time spent on blocks, less the time in which the radar made them
        self._stall_s = 0.0  # the largest part of that which one block caused
        self.rest_s = 0.0  # a pause so long still lets a backlog shrink

    @property
    def behind_s(self) -> float:
        """One stall, such as a kernel that compiles, says nothing of the speed. A second does."""
        return self._debt_s - self._stall_s

    def add(self, radar_s: float, busy_s: float, cpu_s: float, lag_s: float) -> None:
        """A block of `radar_s` took `busy_s`, and was `lag_s` old by then.

        `busy_s` is all the time that it waited at the head of the queue, a pause included.
        """
        if busy_s > _STOPPED_S and cpu_s < _STOPPED_CPU_SHARE * busy_s:
            busy_s = cpu_s
        self._debt_s = max(min(self._debt_s + busy_s - radar_s, lag_s), 0.0)
        self._stall_s = min(max(self._stall_s, busy_s - radar_s), self._debt_s)
        most_s = 0.0 if self._debt_s else _CATCHING_UP_SHARE * radar_s
        self.rest_s = min(max(self.rest_s + most_s - busy_s, 0.0), most_s)

    def reset(self) -> None:
        self._debt_s = self._stall_s = self.rest_s = 0.0

    def judge(self, max_lag_s: float) -> Load:
        self.load = load_for(self.behind_s, max_lag_s, self.load)
        return self.load

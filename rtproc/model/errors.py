"""Errors meant for users: the command line prints their text, with no traceback."""


class RtprocError(Exception):
    """The work failed (exit status 1). The text names the file or setting, and the cause."""


class InputError(RtprocError):
    """An input is missing, empty, foreign or beyond a stated limit."""


class SettingsError(RtprocError):
    """Wrong usage or settings (exit status 2)."""

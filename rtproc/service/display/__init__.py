"""The browser display. See docs/display.md."""

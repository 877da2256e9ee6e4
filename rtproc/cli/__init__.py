"""One small module a command. No science."""

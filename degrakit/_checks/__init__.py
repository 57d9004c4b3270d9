"""The findings that any fit can raise, whatever its family."""

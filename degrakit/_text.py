"""Text that came from a user's file, made safe to show."""


def visible(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal or reorder a page."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))

"""The form in which a record hands over its numbers to be saved. docs/saving.md lists every key.

A record's ``to_state`` names each key, so a file owes nothing to how the record is built. Its ``from_state``
must do without any key that an older file lacks, and must fail on one that it does not know.
"""

from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
"""Public keys to numbers, text, arrays, public objects, and lists or states of those."""


def keep(record: Any, *keys: str) -> State:
    """The attributes of a record that are saved as they are, under their own names."""
    return {key: getattr(record, key) for key in keys}

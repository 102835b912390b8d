"""One module a kind of file. Each turns bytes into a stored ``(H, W, C)`` array and back.

The channels of such an array are the colours, then alpha, then any further bands.
"""

from torchcc.io.formats.kinds import (
    SUFFIXES,
    UNREAD_SUFFIXES,
    WRITTEN,
    Format,
    from_signature,
    identify,
    is_image,
    is_raw,
    unread_format,
)

__all__ = [
    "SUFFIXES",
    "UNREAD_SUFFIXES",
    "WRITTEN",
    "Format",
    "from_signature",
    "identify",
    "is_image",
    "is_raw",
    "unread_format",
]

"""Values of Avro and Protobuf that JSON has no type for.

One that cannot be expressed becomes an empty list. The JSON reader rejects that in any of its own fields that
take text or a number, and ignores it elsewhere. A null would pass for an absent field.
"""

import math

Inexpressible = tuple[()]


def text_of(data: bytes) -> str | Inexpressible:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return ()


def finite(number: float) -> float | Inexpressible:
    return number if math.isfinite(number) else ()

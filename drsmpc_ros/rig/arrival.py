"""When a message arrived, from what the middleware says of it. Times are in nanoseconds."""


def arrival_time(sent: int, received: int, emptied: int, taken: int) -> int:
    """For a message that came after its queue was ``emptied``, and was fetched from ``taken`` on.

    Fast DDS notes when it received a message. Cyclone DDS gives 0 for that, or the time of taking.
    The time of sending then stands in, as far as it can be true: the sender's clock may be off.
    """
    if 0 < received < taken:
        return received
    return min(max(sent or taken, emptied), taken)

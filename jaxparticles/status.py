"""Why a particle stopped."""

from enum import IntEnum


class Status(IntEnum):
    """Whether a particle reached the end of its run, and if not, why.

    A result's `status` holds one of these numbers for each particle. The numbers are stored in
    result files and never change.

    Attributes:
        OK: Nothing went wrong.
        NON_FINITE: The motion overflowed, or the flow gave NaN.
        LEFT_DOMAIN: The particle left the region in which the flow is defined.
        LEFT_TIME_RANGE: The run went outside the times at which the flow is defined.
        MASKED: The particle entered a grid cell that has a corner without data.
        INVALID_INPUT: Under `jit` or `vmap`, the input held a value that a plain call would have
            refused, such as a negative radius.
        HISTORY_INACCURATE: The history force of a traced flow is far outside the tolerance. Give
            `like` to `simulate`.
        UNRESOLVED: The time step is much too long for this particle. Shorten `dt`.
        DEPOSITED: The particle stuck to a wall.
        ESCAPED: The particle's centre crossed an outlet.
        MERGED: The particle became part of a larger one, in a collision.
        EVAPORATED: The particle's radius shrank to nothing.

    Example:
        >>> status = np.array([0, 2, 0])  # as in result.status
        >>> print(status == jp.Status.OK, jp.Status(2).name)
        [ True False  True] LEFT_DOMAIN
    """

    OK = 0
    NON_FINITE = 1
    LEFT_DOMAIN = 2
    LEFT_TIME_RANGE = 3
    MASKED = 4
    INVALID_INPUT = 5
    HISTORY_INACCURATE = 6
    UNRESOLVED = 7
    DEPOSITED = 8
    ESCAPED = 9
    MERGED = 10
    EVAPORATED = 11

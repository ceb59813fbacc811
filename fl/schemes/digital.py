"""The digital baseline: devices take turns, and the server adds what it has decoded."""

from fl.schemes.paper import AirFLMem


class Digital(AirFLMem):
    """x = (Delta + m) / eta, and then m = Delta + m - eta Q(x): error feedback.

    Q is the link's quantiser, after any top-k. `deliver` applies both, so the steps are
    AirFL-Mem's.
    """

    access = "orthogonal"

"""Any form of system as a closed loop."""

from mptbridge.model.forms import ClosedLoop, Controller, System
from mptbridge.model.relu import network_regions


def close_loop(system: System) -> ClosedLoop:
    if isinstance(system, ClosedLoop):
        return system
    if isinstance(system, Controller):
        A, a = system.A + system.B @ system.F, system.g @ system.B.T + system.f
        return ClosedLoop(system.regions, A, a, Ts=system.Ts, costs=system.costs)
    return network_regions(system)

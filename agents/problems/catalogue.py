"""The kinds of problem by name. A new kind adds one line here, as CONTRIBUTING.md tells."""

from ...core.registry import Registry

PROBLEMS = Registry(
    "problem.kind",
    __package__,
    {
        "siso": [".siso.kind:SISO"],
        "mimo": [".mimo.interference:MIMO"],
        "mac": [".mimo.mac:MAC"],
        "broadcast": [".broadcast.kind:BROADCAST"],
        "uplink": [".mimo.uplink:UPLINK"],
        "rate-control": [".rate_control.kind:RATE_CONTROL"],
        "custom": [".custom.kind:CUSTOM"],
    },
)
DEFAULT_KIND = "siso"

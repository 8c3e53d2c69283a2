"""From a scenario's `[problem]` and `[channel]` sections to a problem of any kind."""

from ...channels.files import remarks
from ...channels.source import given_keys, refuse_other_keys
from ...core.errors import InputError
from .kind import Built, Request


def build(request: Request) -> Built:
    """Let the kind build its problem, and add what the file readers had to remark.

    The remarks are on what a file held but was not used, which joins the description, and on
    doubtful readings, which join the warnings.
    """
    _refuse_unfit_keys(request)
    with remarks.collected() as noted:
        built = request.kind.build(request)
    built.problem.kind = request.settings.kind
    return built._replace(
        description=built.description + noted.unused_line(), warnings=noted.doubts + built.warnings
    )


def _refuse_unfit_keys(request: Request) -> None:
    """Refuse the keys of `[problem]` that do not apply, with the kind's reason if it has one."""
    kind = request.kind
    settings = request.settings
    for key in given_keys(settings):
        if key in kind.why_not:
            raise InputError(f"problem.{key}: {kind.why_not[key]}. Remove the key.")
    refuse_other_keys("problem", settings, {"kind", *kind.keys}, f"a '{settings.kind}' problem")

"""Every option, declared once. Flags, traits, validation and sidecars follow from these classes."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from .base import Options


@cache
def every_group() -> list[type[Options]]:
    """All groups of options for runs in this folder, so that a new method's need no listing."""
    for module in iter_modules(__path__):  # a class is among the subclasses only once imported
        import_module(f"{__name__}.{module.name}")
    return [group for group in Options.__subclasses__() if group.IS_OF_RUNS]

"""One module or package for each layout of cohort data. Each yields the same kind of event.

The module's name is the layout's name. It defines or imports one subclass of `Source`.
"""

from importlib import import_module
from pkgutil import iter_modules

from score_ehr.cohort.source import Source


def source_types() -> dict[str, type[Source]]:
    """The source of each layout, in the order in which layouts are detected."""
    sources = {
        module.name: value
        for module in iter_modules(__path__)
        for value in vars(import_module(f"{__name__}.{module.name}")).values()
        if isinstance(value, type) and issubclass(value, Source) and value is not Source
    }
    return dict(sorted(sources.items(), key=lambda item: item[1].detection_order))

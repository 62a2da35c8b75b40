"""The arguments that a deployment's settings normalise, wherever they say so."""

from __future__ import annotations

from enforcer.analysis.forms import forms_for, with_forms
from enforcer.config.settings import Settings, load_settings
from enforcer.config.sources import EventMapping, Lookup
from enforcer.language.specification import Specification


def normalised(specification: Specification, settings: Settings) -> Specification:
    mappings = [*(each for source in settings.sources for each in source.events), *settings.authzen]
    wanted = [(name, list[str](steps)) for name, steps in settings.normalize.items()]
    wanted += steps_in(mappings)
    return with_forms(specification, forms_for(specification, wanted))


def normalised_by(config: str, specification: Specification) -> Specification:
    return normalised(specification, load_settings(config, {}))


def steps_in(mappings: list[EventMapping]) -> list[tuple[str, list[str]]]:
    return [
        (f"{mapping.name}.{name}", list(given.normalize))
        for mapping in mappings
        for name, given in mapping.args.items()
        if isinstance(given, Lookup) and given.normalize
    ]

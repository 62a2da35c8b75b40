"""One mapper for each source that the settings list."""

from __future__ import annotations

from enforcer.config.settings import Settings
from enforcer.diagnostics import SettingsError
from enforcer.ingest.sources.mapping import Mapper
from enforcer.kafka.topics import Topics
from enforcer.language.specification import Specification


def mappers_of(settings: Settings, specification: Specification) -> dict[str, Mapper]:
    own = set(Topics(settings.name).configs(0, 0))
    read = [source.topic for source in settings.sources]
    for source in settings.sources:
        if read.count(source.topic) > 1:
            raise SettingsError(f"the source `{source.topic}` is listed twice")
        if source.topic in own - {Topics(settings.name).events} or source.gate in {*own, *read}:
            raise SettingsError(f"the source `{source.topic}` would read what the enforcer writes")
        if not source.events and (source.envelope or source.ts):
            raise SettingsError(f"the source `{source.topic}` maps its records to no `events`")
    events, registry = specification.events, settings.registry
    return {source.topic: Mapper(source, events, registry) for source in settings.sources}

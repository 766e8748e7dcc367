"""Read the details of a model version that the pages show, without opening its model file."""

from dataclasses import dataclass

import sqlalchemy as sa

from app.store import registry


@dataclass(frozen=True)
class VersionView(registry.Version, registry.Description):
    aliases: list[str]

    @property
    def path(self) -> str:
        return f"/models/{self.model}/versions/{self.version}"

    @property
    def is_live(self) -> bool:
        return registry.PRODUCTION in self.aliases


def read_versions(connection: sa.Connection, name: str, *numbers: int) -> list[VersionView]:
    model = registry.catalog(connection).get(name, registry.ModelRecord())
    return [read_version(connection, name, number, model) for number in numbers]


def read_version(
    connection: sa.Connection, name: str, number: int, model: registry.ModelRecord
) -> VersionView:
    return VersionView(
        **vars(registry.get_version(connection, name, number)),
        **vars(registry.describe(connection, name, number)),
        aliases=model.aliases_of(number),
    )

"""The worker's options for a Schema Registry. Secrets are never flags, which other users can see."""

import os

import click

from pipeline.cli.option_groups import option_group
from pipeline.errors import DualpaceError

_PASSWORD_VARIABLE = "DUALPACE_SCHEMA_REGISTRY_PASSWORD"


@option_group("registry")
@click.option(
    "--schema-registry", metavar="URL", help="A registry, for inputs in Avro, Protobuf or JSON Schema."
)
@click.option("--schema-registry-username", metavar="NAME", help="The user or API key to sign in to it as.")
@click.option(
    "--schema-registry-password-file",
    metavar="FILE",
    help=f"A file that holds the password. Without one, it is read from {_PASSWORD_VARIABLE}.",
)
@click.option("--schema-registry-token-file", metavar="FILE", help="Or a file that holds a bearer token.")
@click.option(
    "--schema-registry-ca-file", metavar="FILE", help="Authorities to trust instead of the system's (PEM)."
)
@click.option("--schema-registry-cert-file", metavar="FILE", help="A client certificate for it (PEM).")
@click.option("--schema-registry-key-file", metavar="FILE", help="Its key, if not in the same file (PEM).")
def registry_options(schema_registry: str | None, **options: str | None) -> object:
    if not schema_registry:
        if given := [name for name, value in options.items() if value]:
            raise DualpaceError(f"--{given[0].replace('_', '-')} needs --schema-registry")
        return None
    from pipeline.kafka.credentials import read_secret
    from pipeline.kafka.registry import RegistrySettings

    settings = {name.removeprefix("schema_registry_"): value for name, value in options.items()}
    password = os.environ.get(_PASSWORD_VARIABLE)
    if (path := settings["password_file"]) and not os.path.isfile(path):  # A pipe can be read only once.
        password, settings["password_file"] = read_secret(path, flag="--schema-registry-password-file"), None
    return RegistrySettings(url=schema_registry, password=password, **settings)

"""Throw-away TLS keys for a scheduler that nroy starts. Whoever can talk to one can run code as its user."""

import contextlib
import os
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from distributed.security import Security

from nroy.errors import NroyError

_OWN_WORKER_FLAGS = ("--protocol", "--tls-", "--listen-address", "--contact-address")


class _KeyFiles(Security):
    """dask-jobqueue pastes the workers' paths into a shell script as they are."""

    def get_tls_config_for_role(self, role: str) -> dict[str, Any]:
        files = super().get_tls_config_for_role(role)
        return {key: shlex.quote(path) if path and role == "worker" else path for key, path in files.items()}


@contextlib.contextmanager
def secured(options: dict[str, Any], kind: str) -> Iterator[dict[str, Any]]:
    """The options of a dask-jobqueue cluster, with keys that last as long as the context if it needs any."""
    given = options.get("security")
    if isinstance(given, dict):
        yield options | {"security": _KeyFiles(**given)}
    elif given is not True and _makes_own_choice(options):
        yield options | {"security": given or None}  # dask-jobqueue takes False for a set of keys
    else:
        section = options.get("config_name") or kind
        folder = options.get("shared_temp_directory") or dask.config.get(
            f"jobqueue.{section}.shared-temp-directory", None
        )
        scheduler = dict(options["scheduler_options"])
        if (contact := scheduler.get("contact_address")) and "://" not in contact:
            scheduler["contact_address"] = f"tls://{contact}"
        with _key_file(Path(os.path.expandvars(folder or ".")).expanduser().absolute()) as path:
            files = {
                f"tls_{role}_{part}": path
                for role in ("client", "scheduler", "worker")
                for part in ("key", "cert")
            }
            security = _KeyFiles(require_encryption=True, tls_ca_file=path, **files)
            yield options | {"security": security, "scheduler_options": scheduler}


def _makes_own_choice(options: dict[str, Any]) -> bool:
    """Whether the user has chosen keys, no keys, or a protocol other than TLS."""
    scheduler, words = options["scheduler_options"], " ".join(map(str, options["worker_extra_args"])).split()
    if "security" in options or "security" in scheduler:
        return True
    addresses = [str(scheduler.get(key)) for key in ("host", "contact_address")] + words
    protocols = [options.get("protocol"), scheduler.get("protocol"), *(a for a in addresses if "://" in a)]
    if any(each and not each.startswith("tls") for each in protocols):
        return True
    if any(word.startswith(_OWN_WORKER_FLAGS) for word in words):
        return True
    site = dask.config.get("distributed.comm")  # Dask's own configuration files
    return bool(site["tls"]["ca-file"] and (site["require-encryption"] or any(protocols)))


@contextlib.contextmanager
def _key_file(folder: Path) -> Iterator[str]:
    """A new key and its self-signed certificate, which is the only one that the cluster trusts."""
    try:
        keys = Security.temporary()
    except ImportError:
        raise NroyError(
            "compute.jobqueue: making keys needs cryptography. Install nroy with its `cluster` extra."
        ) from None
    with contextlib.ExitStack() as stack:
        try:
            handle, path = tempfile.mkstemp(prefix=".nroy-key-", suffix=".pem", dir=folder)
            stack.callback(Path(path).unlink, missing_ok=True)
            with os.fdopen(handle, "w") as file:
                if os.fstat(handle).st_mode & 0o077:
                    raise PermissionError(0, "its file system lets others read every file")
                file.write(keys.tls_worker_key + keys.tls_worker_cert)
        except OSError as error:
            raise NroyError(
                f"compute.jobqueue: the workers' key cannot be kept in {folder} ({error.strerror}). Name"
                " another folder that the nodes share as `shared_temp_directory` in `options`."
            ) from None
        yield path

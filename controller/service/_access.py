"""How a command finds a running controller: the address of its API, and its token."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller.service._config import configured_token, read_config_file, resolve_path, state_folder
from fairmeter.controller.service._schema import HttpConfig
from fairmeter.controller.service._token import read_token, token_file

_LOOPBACKS = {4: "127.0.0.1", 6: "::1"}  # by IP version


@dataclass(frozen=True)
class ApiAddress:
    """Where a controller's API is, and what a client needs for it.

    Attributes:
        url: the scheme, host and port, with no slash at the end.
        token: None if there is none that this user can read.
        certificate: the path of the server's certificate, if it speaks TLS.
    """

    url: str
    token: str | None = field(default=None, repr=False)
    certificate: str | None = None

    @property
    def headers(self) -> dict[str, str]:
        """The headers to send with each request."""
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}


def find_controller(config: Path | None = None) -> ApiAddress:
    """Return the address and token of the controller that serves the file `config`. It contacts nothing.

    Without a `config`, return the default address, at which reads need no token.
    """
    if config is None:
        return ApiAddress(f"http://{ListenAddress(*HttpConfig().listen)}")
    document, file = read_config_file(config)
    token = configured_token(document, file)
    if token is None:
        with suppress(InputError):  # it is another user's, which still leaves reads
            token = read_token(token_file(state_folder(document, file)))
    host, port = file.http.listen
    if ip_address(host).is_unspecified:
        host = _LOOPBACKS[ip_address(host).version]
    tls = file.http.tls
    return ApiAddress(
        url=f"{'https' if tls else 'http'}://{ListenAddress(host, port)}",
        token=token.decode() if token else None,
        certificate=str(resolve_path(document, tls.certificate)) if tls else None,
    )

"""Giving each protocol its own storage options, so that one job can use several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import fsspec

from dhcent.storage.urls import protocol_named

# A name that is not here goes to every protocol, which then refuses a misspelt one.
_NAMES = {
    "s3": """anon endpoint_url key secret token username password profile session use_ssl
        requester_pays config_kwargs s3_additional_kwargs cache_regions version_aware
        default_block_size default_fill_cache default_cache_type max_concurrency fixed_upload_size
        local_expiry_check client_kwargs client_kwargs.endpoint_url client_kwargs.region_name
        client_kwargs.verify client_kwargs.use_ssl client_kwargs.aws_access_key_id
        client_kwargs.aws_secret_access_key client_kwargs.aws_session_token""",
    "gcs": """project access token block_size consistency cache_timeout requests_timeout timeout
        requester_pays session_kwargs endpoint_url default_location version_aware""",
    "abfs": """account_name account_key account_host connection_string credential sas_token anon
        client_id client_secret tenant_id location_mode blocksize timeout connection_timeout
        read_timeout default_fill_cache default_cache_type max_concurrency version_aware""",
    "http": """headers auth cookies params proxy proxy_auth ssl verify_ssl timeout allow_redirects
        encoded simple_links same_scheme block_size cache_type cache_options get_client
        client_kwargs client_kwargs.headers client_kwargs.auth client_kwargs.cookies
        client_kwargs.timeout client_kwargs.trust_env client_kwargs.connector""",
    "sftp": """username password port pkey key_filename passphrase allow_agent look_for_keys
        host_key_policy temppath compress timeout banner_timeout auth_timeout""",
    "hdfs": "user port kerb_ticket replication extra_conf",
}
_OWN = {protocol: frozenset(names.split()) for protocol, names in _NAMES.items()}
_KNOWN = frozenset().union(*_OWN.values())


def options_for(scheme: str, options: Mapping[str, Any], *, strict: bool = False) -> dict[str, Any]:
    """The options under this protocol's name, and the plain ones that are not another's.

    With ``strict``, a plain option must be known to be this protocol's.
    """
    protocol, schemes = protocol_named(scheme), {"abfss", *fsspec.available_protocols()}
    scoped = {k: v for k, v in options.items() if k in schemes and isinstance(v, Mapping)}
    own = _OWN.get(protocol, frozenset() if strict else _KNOWN)

    def kept(given: Mapping[str, Any], within: str = "") -> dict[str, Any]:
        return {
            name: value
            for name, value in given.items()
            if within + name in own or not (strict or within + name in _KNOWN)
        }

    chosen = kept({name: value for name, value in options.items() if name not in scoped})
    if isinstance(chosen.get("client_kwargs"), Mapping):
        chosen["client_kwargs"] = kept(chosen["client_kwargs"], "client_kwargs.")
    mine = [values for name, values in scoped.items() if protocol_named(name) == protocol]
    if protocol == "s3" and any("key" in values for values in (chosen, *mine)):
        # These are s3fs's other names for the key, so here they are meant for another server.
        chosen = {k: v for k, v in chosen.items() if k not in ("username", "password")}
    for values in mine:
        chosen |= values
    return chosen

"""A real broker behind SASL_SSL, with its own certificate authority, users and ACLs."""

import secrets
import time
import uuid
from contextlib import contextmanager
from dataclasses import dataclass, field

import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization

from pipeline.local.broker import LocalBroker
from pipeline.streaming.cluster import Cluster
from pipeline.streaming.security import Security

LOGIN_MODULE = "org.apache.kafka.common.security.{} required {};"


@dataclass
class Secured:
    """`admin` may do anything, by any mechanism. `guest` signs in by PLAIN and has only what is granted."""

    broker: LocalBroker
    authority: trustme.CA
    ca_file: str
    password: str = field(repr=False)

    def cluster(self, prefix=None, **security):
        """A fresh prefix as `admin`, unless told otherwise. Keywords are fields of Security."""
        defaults = {"ca_file": self.ca_file, "username": "admin", "password": self.password}
        return Cluster(
            self.broker.address,
            prefix=prefix or f"test-{uuid.uuid4().hex[:12]}",
            security=Security("SASL_SSL", **defaults | security),
        )

    def grant_guest(self, name, *operations, resource=ResourceType.TOPIC):
        """Allow operations, such as "READ", on every topic or group whose name starts with `name`."""
        admin = AdminClient(self.cluster().librdkafka_settings())
        scope = (resource, name, ResourcePatternType.PREFIXED, "User:guest", "*")
        rights = [AclBinding(*scope, AclOperation[word], AclPermissionType.ALLOW) for word in operations]
        for future in admin.create_acls(rights).values():
            future.result()
        _await_metadata(admin)


@contextmanager
def secured_broker(folder):
    authority, password = trustme.CA(), secrets.token_hex(12)
    ca_file, keystore = folder / "ca.pem", folder / "broker.pem"
    authority.cert_pem.write_to_path(ca_file)
    identity = authority.issue_cert("127.0.0.1")
    keystore.write_bytes(_pkcs8(identity) + identity.cert_chain_pems[0].bytes())
    users = f'user_admin="{password}" user_guest="{password}"'
    scram = LOGIN_MODULE.format("scram.ScramLoginModule", "")
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keystore,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": ca_file,
        "listener.name.sasl_ssl.ssl.client.auth": "requested",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": LOGIN_MODULE.format("plain.PlainLoginModule", users),
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        # The node's own plain-text connections are anonymous.
        "super.users": "User:admin;User:ANONYMOUS",
    }
    with LocalBroker(folder / "kafka", protocol="SASL_SSL", properties=properties) as broker:
        secured = Secured(broker, authority, str(ca_file), password)
        admin = AdminClient(secured.cluster().librdkafka_settings())
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            user = UserScramCredentialUpsertion(
                "admin", ScramCredentialInfo(mechanism, 4096), password.encode()
            )
            admin.alter_user_scram_credentials([user])["admin"].result()
        _await_metadata(admin)
        yield secured


def _pkcs8(identity):
    """Java reads only this form of key."""
    key = serialization.load_pem_private_key(identity.private_key_pem.bytes(), None)
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _await_metadata(admin):
    """The broker applies the controller's changes in order, so once it shows a new topic it has the rest."""
    marker = f"marker-{uuid.uuid4().hex}"
    admin.create_topics([NewTopic(marker, 1)])[marker].result()
    while marker not in admin.list_topics(timeout=30).topics:
        time.sleep(0.02)
    time.sleep(0.1)  # Within one batch of changes, it applies topics first.

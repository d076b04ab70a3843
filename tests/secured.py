"""A real broker behind SASL_SSL and a relay, with its own certificate authority, users and ACLs."""

import datetime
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
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pipeline.kafka.cluster import Cluster
from pipeline.kafka.security import Security
from pipeline.local.broker import LocalBroker
from tests.relay import Relay

LOGIN_MODULE = "org.apache.kafka.common.security.{} required {};"


@dataclass
class Secured:
    """`admin` may do anything, by any mechanism. `guest` signs in by PLAIN and has only what is granted.

    `rotating` may do anything once it has been given a SCRAM password.
    """

    broker: LocalBroker
    relay: Relay
    authority: trustme.CA
    ca_file: str
    password: str = field(repr=False)

    def cluster(self, prefix=None, **security):
        """A fresh prefix as `admin`, unless told otherwise. Keywords are fields of Security."""
        defaults = {"ca_file": self.ca_file, "username": "admin", "password": self.password}
        return Cluster(
            f"127.0.0.1:{self.relay.port}",
            prefix=prefix or f"test-{uuid.uuid4().hex[:12]}",
            security=Security("SASL_SSL", **defaults | security),
        )

    def token_cluster(self, source, prefix=None, **security):
        settings = {"mechanism": "OAUTHBEARER", "username": None, "password": None, "token_source": source}
        return self.cluster(prefix, **settings | security)

    def set_scram_password(self, user, password):
        admin = AdminClient(self.cluster().librdkafka_settings())
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            change = UserScramCredentialUpsertion(
                user, ScramCredentialInfo(mechanism, 4096), password.encode()
            )
            admin.alter_user_scram_credentials([change])[user].result()
        _await_metadata(admin)

    def trust_clients_of(self, *authorities):
        """From now on the broker takes client certificates from these and from its own authority only."""
        path = self.broker.data_dir / f"trusted-{uuid.uuid4().hex}.pem"
        path.write_bytes(b"".join(each.cert_pem.bytes() for each in (self.authority, *authorities)))
        name = "listener.name.sasl_ssl.ssl.truststore.location"
        entry = ConfigEntry(name, str(path), incremental_operation=AlterConfigOpType.SET)
        node = ConfigResource(ResourceType.BROKER, "1", incremental_configs=[entry])
        admin = AdminClient(self.cluster().librdkafka_settings())
        admin.incremental_alter_configs([node])[node].result()
        _await_metadata(admin)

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
    authority, password = _authority_with_no_key_usage(), secrets.token_hex(12)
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
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": LOGIN_MODULE.format("plain.PlainLoginModule", users),
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": LOGIN_MODULE.format(
            "oauthbearer.OAuthBearerLoginModule", 'unsecuredLoginStringClaim_sub="admin"'
        ),
        # With this set, the broker ends a connection when the token that opened it expires.
        "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        # The node's own plain-text connections are anonymous.
        "super.users": "User:admin;User:rotating;User:ANONYMOUS",
    }
    with (
        Relay() as relay,
        LocalBroker(
            folder / "kafka", protocol="SASL_SSL", properties=properties, advertised_port=relay.port
        ) as broker,
    ):
        relay.target_port = broker.port
        secured = Secured(broker, relay, authority, str(ca_file), password)
        secured.set_scram_password("admin", password)
        yield secured


def encrypted_key(identity, passphrase):
    key = serialization.load_pem_private_key(identity.private_key_pem.bytes(), None)
    encryption = serialization.BestAvailableEncryption(passphrase.encode())
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


def _authority_with_no_key_usage():
    """As `openssl req -x509` makes one. Strict verification refuses it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=Test authority")
    certificate = (
        x509.CertificateBuilder(issuer_name=name, subject_name=name, public_key=key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))
        .not_valid_after(now + datetime.timedelta(days=30))
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return trustme.CA.from_pem(certificate.public_bytes(serialization.Encoding.PEM), key_pem)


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

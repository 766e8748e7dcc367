"""A gateway's signing keys, and tokens made with them."""

import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

ISSUER, AUDIENCE = "https://gateway.example", "score-ehr"
RSA_KEY, UNTRUSTED_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))
EC_KEY = ec.generate_private_key(ec.SECP256R1())


def published(key, key_id):
    """Return the public key as a JWK, as a gateway would publish it."""
    algorithm = jwt.get_algorithm_by_name("ES256" if key is EC_KEY else "RS256")
    return algorithm.to_jwk(key.public_key(), as_dict=True) | {"kid": key_id}


def token(key=RSA_KEY, algorithm="RS256", key_id="first", kind="JWT", **changes):
    claims = {"iss": ISSUER, "aud": AUDIENCE, "sub": "ehr", "roles": ["scorer"]}
    claims |= {"exp": time.time() + 3600} | changes
    claims = {name: value for name, value in claims.items() if value is not None}
    header = {"typ": kind} | ({"kid": key_id} if key_id else {})
    return {"Authorization": f"Bearer {jwt.encode(claims, key, algorithm, headers=header)}"}

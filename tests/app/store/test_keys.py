import pytest

from app.store import Conflict, NotFound, keys
from app.store.tables import api_keys


def test_only_the_hash_is_stored(deployment):
    secret = deployment.create_key("ehr", "scorer")

    with deployment.database.read() as connection:
        assert keys.active(connection)[keys.hash_key(secret)].role == "scorer"
        assert secret.removeprefix(keys.KEY_PREFIX) not in str(
            connection.execute(api_keys.select()).all()
        )


def test_a_name_is_free_again_once_its_key_is_revoked(deployment):
    deployment.create_key("ehr", "scorer")
    with pytest.raises(Conflict, match="'ehr' exists"):
        deployment.create_key("ehr", "admin")

    with deployment.database.write() as connection:
        keys.revoke(connection, "ehr")
        with pytest.raises(NotFound):
            keys.revoke(connection, "ehr")
    replacement = deployment.create_key("ehr", "admin")

    with deployment.database.read() as connection:
        assert list(keys.active(connection)) == [keys.hash_key(replacement)]
        assert len(keys.list_all(connection)) == 2

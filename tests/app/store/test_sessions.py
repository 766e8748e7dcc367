from datetime import timedelta

from app.store import audit_search, keys, sessions


def test_a_session_represents_its_key_until_it_ends_or_expires(deployment):
    key_hash = keys.hash_key(deployment.admin_key)
    with deployment.database.write() as connection:
        token = sessions.start(connection, key_hash, timedelta(hours=1), actor="admin")
        expired = sessions.start(connection, key_hash, timedelta(hours=-1), actor="admin")

        assert sessions.find_key_hash(connection, token) == key_hash
        assert sessions.find_key_hash(connection, expired) is None
        sessions.end(connection, token, actor="admin")
        assert sessions.find_key_hash(connection, token) is None
        assert [e.action for e in audit_search.search(connection)] == [
            "sign_out",
            "sign_in",
            "sign_in",
        ]

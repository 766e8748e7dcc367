"""Counting keys is a shortcut, which must never miss a repeated key."""

import json

from hypothesis import example, given
from hypothesis import strategies as st

from app.web.duplicate_json_keys import has_repeats

STRINGS = st.sampled_from(["a", "b", 'a":', ":", "\\", "{"]).map(json.dumps) | st.just('"\\u0061"')
COLONS = st.sampled_from([":", " : ", "\r\n\t:"])


def objects_or_arrays(values):
    members = st.lists(st.tuples(STRINGS, COLONS, values).map("".join), max_size=3)
    arrays = st.lists(values, max_size=2).map(",".join).map("[{}]".format)
    return members.map(",".join).map("{{{}}}".format) | arrays


@given(st.recursive(STRINGS | st.just("1"), objects_or_arrays, max_leaves=8))
@example('{"a": {"b" : 1, "b": 1}}')
@example('{"a": [{"b": 1, "b": 1}]}')
def test_repeats_are_found_as_the_standard_library_finds_them(text):
    repeats = []
    json.loads(text, object_pairs_hook=lambda pairs: repeats.append(len(dict(pairs)) < len(pairs)))
    assert has_repeats(text.encode(), json.loads(text)) == any(repeats)

"""Programs written against an earlier release keep working."""

import pytest

from tests.fixtures.make_release import SURFACES
from tests.fixtures.surface import REQUIRED, public_surface

each_release = pytest.mark.parametrize("listing", sorted(SURFACES.iterdir()), ids=lambda p: p.stem)

CORRECTED = (
    # Rare codes gave single patients away, so they are now left out unless this is set to 1.
    " min_patients defaults to 1",
    # A fixed specificity gave a worse list than the code rule, so the default is now the best F1.
    " target_specificity defaults to 0.95",
)


@pytest.fixture(scope="module")
def today():
    return set(public_surface())


@each_release
def test_every_released_route_flag_setting_and_name_is_still_there(listing, today):
    released = {
        fact
        for fact in listing.read_text().splitlines()
        if not fact.endswith((REQUIRED, *CORRECTED))
    }
    assert {"POST /phenotype 200 gamma", "score-ehr fit --anchors", "model_core.Score"} <= released
    assert sorted(released - today) == []


@each_release
def test_nothing_released_asks_for_more_than_it_did(listing, today):
    released = set(listing.read_text().splitlines())
    demands = [fact.removesuffix(REQUIRED) for fact in today - released if fact.endswith(REQUIRED)]
    assert [fact for fact in demands if fact.rpartition(" ")[0] in released] == []

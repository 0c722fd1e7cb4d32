"""The public names of `stackful.net`."""

import pytest

from tests.support import public_names

PUBLIC = {
    "stackful.net": "Listener Socket Stream TLSSocket connect create_connection listen serve"
    " wait_readable wait_writable",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_no_more(module):
    assert public_names(module) == sorted(PUBLIC[module].split())

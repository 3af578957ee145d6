import pytest

from spbc_xp.io import read


@pytest.fixture
def parse(tmp_path):
    def parse(text, name="a.txt", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read(tmp_path / name, **options)

    return parse

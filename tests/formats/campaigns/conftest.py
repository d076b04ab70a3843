import csv
import io

import pytest

from pipeline.errors import DualpaceError
from pipeline.formats.campaigns import ReadOptions, read_campaigns


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes as a campaigns file."""
    path = tmp_path_factory.mktemp("campaigns") / "campaigns.csv"

    def read(content, stored=(), **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_campaigns(path, ReadOptions(**options), {campaign.id: campaign for campaign in stored})

    return read


@pytest.fixture(scope="session")
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, stored=(), **options):
        with pytest.raises(DualpaceError) as caught:
            read(content, stored, **options)
        return str(caught.value)

    return refusal


@pytest.fixture(scope="session")
def one_row():
    """A CSV file of one good campaign, with the given cells laid over it."""

    def one_row(separator=",", **cells):
        cells = {"id": "shoes", "budget": "100", "start": "2026-03-02", "end": "2026-12-31"} | cells
        file = io.StringIO()
        csv.writer(file, delimiter=separator).writerows([cells, cells.values()])
        return file.getvalue()

    return one_row

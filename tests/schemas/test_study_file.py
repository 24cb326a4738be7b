import pytest

from sojourn.schemas.errors import StudyError
from sojourn.schemas.study import Study
from sojourn.warehouse.readers.ingest import source_files

TEXT = '[source]\npath = "p.csv"\nmissing = [-1]\n[panel]\nstate = "s{wave}"\nstates = { "salarié" = [1] }  # “é”\n'


def load(folder, content):
    (folder / "s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Study.load(folder / "s.toml")


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("cp1252", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n")),
        TEXT.replace(" ", "\u00a0").replace("-", "\u2212"),
        TEXT.replace('"p.csv"', "\u201cp.csv\u201d"),
        TEXT + "\x1a",
        TEXT.replace("é", "e\u0301"),
    ],
    ids=lambda content: "",
)
def test_however_a_study_was_saved_it_is_the_same(tmp_path, content):
    assert load(tmp_path, content).model_dump() == load(tmp_path, TEXT).model_dump()


@pytest.mark.parametrize("path", ["'raw\\teachers.csv'", '"raw\\\\teachers.csv"', '"raw\\teachers.csv"'])
def test_a_path_written_on_windows_finds_its_file(tmp_path, path):
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/teachers.csv").touch()
    assert source_files(load(tmp_path, TEXT.replace('"p.csv"', path))) == [tmp_path / "raw/teachers.csv"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a = " + "[" * 2000, "nested too deeply"),
        ("a = \u2018b\u2019", "straight quotes"),
        ("a." * 10_000 + "a = 1", "too many dots"),
        ("a = TRUE", "small letters"),
        ("a = b", "Text goes in quotes"),
        ("\0a", "not a study file"),
    ],
    ids=lambda text: text[:9],
)
def test_a_fault_of_syntax_is_named(tmp_path, line, message):
    with pytest.raises(StudyError, match=message):
        load(tmp_path, TEXT + line)

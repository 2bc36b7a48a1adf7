import json

import numpy as np
import pytest
import yaml

from cmbmerge.errors import InputError
from cmbmerge.files.atomic import atomic
from cmbmerge.files.json_files import write_json
from cmbmerge.files.yaml_files import parse_yaml, read_yaml, write_yaml

VALUES = {
    "1e-3": 0.001,
    "-2.5D+2": -250.0,
    ".5": 0.5,
    "143": 143,
    "true": True,
    "null": None,
    "'1e-3'": "1e-3",
    "!!str 5": "5",
    **{text: text for text in ("no", "on", "010", "1:30", "0x1F", "1_000", "2020-01-02", "1" * 64)},
}


@pytest.mark.parametrize("text", VALUES)
def test_plain_values(text):
    value = parse_yaml(f"key: {text}", "test")["key"]
    assert value == VALUES[text]
    assert type(value) is type(VALUES[text])


def test_keys_stay_as_typed():
    assert list(parse_yaml("{143: a, 030: b, 1.50: c, no: d}", "")) == ["143", "030", "1.50", "no"]


def test_aliases_and_merges_give_separate_copies():
    content = parse_yaml("a: &x {p: [1], q: 2}\nb: {q: 3, <<: *x}\nc: *x", "")
    assert content == {"a": {"p": [1], "q": 2}, "b": {"p": [1], "q": 3}, "c": content["a"]}
    assert content["a"]["p"] is not content["c"]["p"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    path = tmp_path / "c.yaml"
    path.write_bytes("output: résultats\r\na:\r\n\xa0\xa0b: 1\r\n".encode(encoding))
    assert read_yaml(path) == {"output": "résultats", "a": {"b": 1}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: duplicate key 'a', first on line 1"),
        ("c: {53: 1, '53': 2}", "duplicate key '53'"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ('a: "C:\\maps"', "single quotes"),
        ("a: [1, 2", "line"),
        ("a: !!python/name:len", "tag"),
        ("a: &x [*x]", "alias"),
        ("a: 1\n---\nb: 2", "second document"),
        ("[1]: 2", "plain text"),
        ("a: {<<: 1}", "takes a mapping"),
        ("a: \x07", "not YAML"),
        ("- 1", "not a YAML mapping"),
        ("# nothing", "is empty"),
    ],
)
def test_mistakes(tmp_path, text, message):
    path = tmp_path / "c.yaml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        read_yaml(path)


def test_written_yaml_means_the_same_to_both_readers(tmp_path):
    content = {"53": {"a": "1e-3", "b": 1e-7, "c": ["no", "010", "é: #", None, True], "d": 1e22}}
    write_yaml(content, tmp_path / "c.yaml")
    assert read_yaml(tmp_path / "c.yaml") == content
    assert yaml.safe_load((tmp_path / "c.yaml").read_bytes()) == content


def test_json_is_strict_and_leaves_the_old_file_on_failure(tmp_path):
    path = tmp_path / "new" / "a.json"
    write_json({"a": np.float32(0.5), "b": np.arange(2), "c": np.True_}, path)
    with pytest.raises(ValueError, match="JSON"):
        write_json({"a": np.array([np.nan])}, path)
    assert json.loads(path.read_text()) == {"a": 0.5, "b": [0, 1], "c": True}


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "a.fits") as temporary:
        assert temporary.suffix == ".fits"
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())

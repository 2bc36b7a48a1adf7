import matplotlib
import pytest
from matplotlib.figure import Figure
from PIL import Image

from cmbmerge.figures import style


def draw(stem):
    with style.drawing(stem, 2, 1, title="é", caption="χ²") as figure:
        figure.text(0, 0.5, style.plain(r"Télé $\nonsense$"))


def test_files_depend_on_neither_the_date_nor_the_users_settings(tmp_path, monkeypatch):
    draw(tmp_path / "one.a")
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1000000000")
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        draw(tmp_path / "two.a")
    for suffix in ("a.png", "a.pdf"):
        assert (tmp_path / f"one.{suffix}").read_bytes() == (
            tmp_path / f"two.{suffix}"
        ).read_bytes()
    with Image.open(tmp_path / "one.a.png") as image:
        assert (image.info["Title"], image.info["Description"]) == ("é", "χ²")


def test_a_failure_while_saving_leaves_no_file(tmp_path, monkeypatch):
    save = Figure.savefig

    def png_only(figure, path, **options):
        if path.suffix == ".pdf":
            raise OSError("disk full")
        save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", png_only)
    with pytest.raises(OSError, match="disk full"):
        draw(tmp_path / "figure")
    assert not list(tmp_path.iterdir())


def test_a_long_label_keeps_both_ends_on_one_line():
    label = style.plain("first\n" + "x" * 100 + ".last", 20)
    assert len(label) == 20 and label.startswith("first x") and label.endswith(".last")

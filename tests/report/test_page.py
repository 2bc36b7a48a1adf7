"""The page as a browser parses it."""

import base64
from html.parser import HTMLParser

import yaml

import summaries
from cmbmerge.figures import style
from cmbmerge.report import write_report

MARKUP = '<script>é"&</script>{{7*7}}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.pieces.append(data)

    def values(self, attribute):
        return [found[attribute] for _, found in self.tags if attribute in found]


def page(folder, summary, **given):
    nothing = {"covariance": None, "assessment": None, "maps": {}, "config": {}, "checksums": {}}
    write_report(folder / "report.html", summary=summary, figures=[folder], **nothing | given)
    return Page(folder / "report.html")


def test_the_page_is_whole_in_itself_and_in_order(tmp_path):
    stems = ["matrix", "pair_01_a_b", "map_cmb", "foreground_fit", "foreground_maps", "map_V"]
    for stem in [*stems, "footprints"]:
        with style.drawing(tmp_path / stem, 0.1, 0.1, title=stem, caption=f"About {stem}."):
            pass
    sky = {"members": ["a", "b"], "pixels": 1200, "median_sigma": 3.14159, "details": {}}
    config = {"experiments": {"é": {"gain": 1e-3}}}
    shown = page(
        tmp_path,
        summaries.summary({"a": "V", "b": "V"}, [summaries.pair("a", "b", 0.4)]),
        maps={name: sky | {"details": {"cautions": [f"Mind {name}."]}} for name in ("V", "cmb")},
        assessment={"notes": ["Dust was fitted."], "warnings": []},
        config=config,
        checksums={"a.fits": "ab" * 32},
    )
    assert shown.values("alt") == [*stems, "footprints"]
    for stem, source in zip(shown.values("alt"), shown.values("src"), strict=True):
        held = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert held == (tmp_path / f"{stem}.png").read_bytes() and f"About {stem}." in shown.text
    assert {*shown.values("href")} <= {f"#{anchor}" for anchor in shown.values("id")}
    assert "Mind V." in shown.text and "Mind cmb." in shown.text
    for words in ("1,200 pixels", "3.14 µK", "Dust was fitted.", "ab" * 32, "ducc0"):
        assert words in shown.text
    assert yaml.safe_load(next(p for p in shown.pieces if p.startswith("experiments"))) == config


def test_the_users_text_stays_text(tmp_path):
    results = [
        summaries.pair(MARKUP, "b", 9.0, notes=(MARKUP,)),
        summaries.pair(MARKUP, "c", None),
    ]
    sizes = {"size": 1, "noise_variance": 1, "signal_variance": 1, "noise_fitted": False}
    shown = page(
        tmp_path,
        summaries.summary(dict.fromkeys([MARKUP, "b", "c"], MARKUP), results),
        covariance={"channels": {"b": sizes | {"warnings": [MARKUP]}}},
        assessment={"notes": [MARKUP], "warnings": [MARKUP]},
        config={MARKUP: MARKUP},
        checksums={MARKUP: "0"},
        failures=[MARKUP],
    )
    assert "script" not in {tag for tag, _ in shown.tags}
    assert f"{MARKUP} against b" in shown.text and f"Check the inputs. b: {MARKUP}" in shown.text


def test_a_stopped_run_shows_its_tests_and_the_ways_on(tmp_path):
    summary = summaries.summary({"a": "V", "b": "V"}, [summaries.pair("a", "b", 9.0, gain=1.25)])
    text = page(tmp_path, summary, failures=[summary["bands"]["V"]["message"]]).text
    assert "The run stopped" in text and "`gain: 1.25`" in text and "a against b" in text


def test_a_hundred_channels_are_cut_short_and_the_page_says_so(tmp_path):
    text = page(tmp_path, summaries.campaign()).text
    assert "Most likely e.c77." in text and "9 of 450 pairs disagree" in text
    assert "The worst 200 of 450 pairs" in text and "worst 12 of the 450 pairs" in text


def test_each_warning_is_shown_once_wherever_its_place_is(tmp_path):
    sizes = {"size": 1, "noise_variance": 1, "signal_variance": 1, "noise_fitted": False}
    doubts = [f"Doubt {number}." for number in range(12)]
    sky = {"members": ["a"], "pixels": 12, "median_sigma": 1.0}
    logged = [MARKUP, MARKUP, "Poor `fit`.", "V: Mind V.", *(f"ba: {text}" for text in doubts)]
    shown = page(
        tmp_path,
        summaries.summary({"a": "V", "ba": "V"}, [summaries.pair("a", "ba", 0.4)]),
        covariance={"channels": {"ba": sizes | {"warnings": doubts}}},
        assessment={"notes": [], "warnings": ["Poor `fit`."]},
        maps={"V": sky | {"details": {"cautions": ["Mind V."]}}, "cmb": sky | {"details": {}}},
        warnings=[*logged, "a: Doubt 0.", *(f"Other {number}." for number in range(20))],
    )
    for words in (
        MARKUP,
        "Poor",
        "Mind V.",
        "ba: Doubt 0.",
        " a: Doubt 0.",
        "Doubt 11.",
        "Other 19.",
    ):
        assert shown.text.count(words) == 1, words
    assert "script" not in {tag for tag, _ in shown.tags}
